"""The setting `start_from`: a store as the start of a first SCF. The store is only read."""

import logging
import os
import warnings
from typing import TYPE_CHECKING

from daskisdf.cluster import active_client
from daskisdf.errors import InputError
from daskisdf.io.store.checkpoints import markers_of, newest_whole, read_checkpoint
from daskisdf.io.store.groups import METADATA, read_root
from daskisdf.io.store.header import located
from daskisdf.io.store.lock import require_unlocked
from daskisdf.io.text import naming
from daskisdf.jobs.stored import job_in
from daskisdf.settings import Settings
from daskisdf.structure import Structure

if TYPE_CHECKING:
    from daskisdf.scf.extrapolation import Frame
    from daskisdf.scf.setup import Setup
    from daskisdf.scf.start import Earlier

logger = logging.getLogger(__name__)


def start_of(settings: Settings, new_store: str | None = None) -> "StoredStart | None":
    """The start that `settings` ask for, of a run that writes `new_store`."""
    return StoredStart(settings.start_from, new_store) if settings.start_from else None


class StoredStart:
    """A `Start` from a store's last checkpoint. A store without orbitals is refused at once.

    `used` says in words what was taken from it, once that is known.
    """

    def __init__(self, store: str, new_store: str | None) -> None:
        self._name, self._path = store, located(store)
        self.used: str | None = None
        with naming("start_from"):
            if new_store and located(new_store).is_relative_to(self._path):
                raise InputError(f"{store} is only read. Give this run another store.")
            self._job = job_in(self._path)
            require_unlocked(self._path)  # a run that is going removes its old checkpoints
            if not markers_of(read_root(self._path)):
                raise InputError(f"{store} holds no orbitals yet. Resume it, or leave it out.")

    def __call__(self, setup: "Setup", structure: Structure) -> "Frame | None":
        from daskisdf.scf.start import UnlikeError, require_same_elements

        try:
            require_same_elements(self._job.structure, structure)  # before any orbital is read
            with naming("start_from"):
                earlier = self._earlier()
            frame, self.used = earlier.carried_to(setup, structure)
        except UnlikeError as cause:
            self.used = "nothing"
            text = f"{self._name} cannot help: {cause}. Starting from the free atoms."
            warnings.warn(text, stacklevel=1)
            return None
        logger.info("Starting from %s, with its %s.", self._name, self.used)
        return frame

    def _earlier(self) -> "Earlier":
        from daskisdf.scf.born_oppenheimer import BornOppenheimer
        from daskisdf.scf.start import Earlier

        path, job, client = self._path, self._job, active_client()
        if client and not all(client.run(os.path.exists, path / METADATA).values()):
            raise InputError(f"Not all workers see {path}. Put it on a shared file system.")
        _, state = newest_whole(
            markers_of(read_root(path)),
            lambda marker: read_checkpoint(path, marker).load(["engine"]),
        )
        if not state.get("engine", {}).get("history_length"):
            raise InputError(f"{self._name} holds no orbitals yet. Resume it, or leave it out.")
        surface = BornOppenheimer(job.structure, job.settings, sources=job.sources)
        surface.restore({**state["engine"], "history_length": 1, "guide_length": 0})
        (frame,) = surface.history.frames
        return Earlier(surface.setup, surface.structure.moved_to(frame.positions), frame)
