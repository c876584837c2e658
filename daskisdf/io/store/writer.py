"""The one writer of a store.

Whatever is new goes to disk first; then one rename of the root's zarr.json shows it to readers
and makes a checkpoint the current one. A run may die anywhere in between.
"""

import logging
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from daskisdf.io.store.arrays import StoredArray
from daskisdf.io.store.checkpoints import (
    Marker,
    State,
    markers_of,
    newest_whole,
    read_checkpoint,
    remove_other_slots,
    write_checkpoint,
)
from daskisdf.io.store.files import make_folder, replace_file, sync_folder, write_file
from daskisdf.io.store.groups import (
    CHECKPOINTS,
    FORMAT,
    FORMAT_VERSION,
    METADATA,
    Group,
    read_root,
    to_json,
)
from daskisdf.io.store.header import Header, versions
from daskisdf.io.store.lock import Lock
from daskisdf.io.store.placing import place_store
from daskisdf.io.store.trajectory import Trajectory
from daskisdf.io.store.variables import SYSTEM, frame_variables

logger = logging.getLogger(__name__)

_SCRATCH_PREFIX = "partial-"


class RunWriter:
    """Holds the store's lock until it is closed. Call `rewind` before anything is written."""

    def __init__(self, path: Path, lock: Lock) -> None:
        self.path = path
        self._lock = lock
        self._scratch = path / CHECKPOINTS / f"{_SCRATCH_PREFIX}{uuid.uuid4().hex[:8]}"
        if not lock.held:
            logger.warning("%s cannot be locked. If a second run opens it, this one stops.", path)

    @classmethod
    def create(cls, path: Path, header: Header, overwrite: bool = False) -> Self:
        return cls(path, place_store(path, overwrite, lambda draft: _lay_out(draft, header)))

    @classmethod
    def open(cls, path: Path) -> Self:
        read_root(path)  # before the lock file is touched
        return cls(path, Lock(path))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def rewind(self, orbitals: bool = True) -> State | None:
        """Go back to the newest whole checkpoint, or to the start if there never was one.

        The store itself changes only at `carry_on`. Without `orbitals` no worker is needed.
        """
        root = read_root(self.path)
        self._attributes = dict(root.attributes)
        self._arrays = root.arrays
        self._markers = markers_of(root)
        along_step = {
            name: each for name, each in root.arrays.items() if "step" in (each.dims or ())
        }
        if not self._markers:
            self._trajectory = Trajectory(along_step, 0, {})
            return None

        def load(marker: Marker) -> tuple[Trajectory, State]:
            checkpoint = read_checkpoint(self.path, marker)
            trajectory = Trajectory(along_step, checkpoint.frames, checkpoint.frame_checksums)
            return trajectory, checkpoint.load(distributed=orbitals)

        marker, (self._trajectory, state) = newest_whole(self._markers, load)
        self._markers = self._markers[self._markers.index(marker) :]
        return state

    def carry_on(self, attributes: Mapping[str, Any]) -> None:
        """Drop all that came after the checkpoint, and record how the job now goes on."""
        self._attributes |= {**attributes, "format_version": FORMAT_VERSION}
        now, later = versions(), self._attributes["resumed_with"]
        if now != (later[-1]["versions"] if later else self._attributes["versions"]):
            step = max(self._markers[0].step, 0) if self._markers else 0
            self._attributes["resumed_with"] = [*later, {"step": step, "versions": now}]
        self._lock.confirm(self.path)
        # The leftovers go first, as they may be what fills the disk.
        remove_other_slots(self.path, markers_of(read_root(self.path)))
        for leftover in self._scratch.parent.glob(f"{_SCRATCH_PREFIX}*"):
            leftover.unlink()
        self.publish()

    def append(self, frame: Mapping[str, Any]) -> None:
        """Add a frame in the store's units. Readers see it after the next `publish`."""
        self._trajectory.append(frame)
        if self._trajectory.at_chunk_end:
            self.publish()

    def checkpoint(self, step: int, state: State, status: str, **attributes: Any) -> None:
        frames = self._trajectory
        self._lock.confirm(self.path)
        marker = write_checkpoint(self.path, step, state, frames.frames, frames.checksums)
        # An unconverged SCF, at step -1, is not worth its room beside a converged one.
        previous = [each for each in self._markers[:1] if each.step >= 0 or step < 0]
        self._markers = [marker, *previous]
        self._attributes |= {"status": status, **attributes}
        self.publish()
        remove_other_slots(self.path, self._markers)

    def publish(self) -> None:
        self._lock.confirm(self.path)
        self._trajectory.write(self._scratch)
        grown = self._trajectory.arrays
        attributes = self._attributes | {"checkpoints": [asdict(each) for each in self._markers]}
        root = Group(attributes, {**self._arrays, **grown})
        replace_file(self.path / METADATA, root.encode(), scratch=self._scratch)
        # These copies serve readers that ignore consolidated metadata; a resume renews them.
        for array in grown.values():
            content = to_json(array.metadata())
            replace_file(array.folder / METADATA, content, scratch=self._scratch, sync=False)


def _lay_out(folder: Path, header: Header) -> None:
    """Write a store with no frame and no checkpoint."""
    atoms = len(header.system["numbers"])
    arrays: dict[str, StoredArray] = {}
    along_step = frame_variables(header.kind, header.settings, header.parameters)
    for name, variable in {**along_step, **SYSTEM}.items():
        array = arrays[name] = variable.stored(folder / name, atoms)
        make_folder(array.folder)
        write_file(array.folder / METADATA, to_json(array.metadata()))
        for index in array.indices():
            array.write_chunk(index, header.system[name])
        sync_folder(array.folder)
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "status": "unfinished",
        **header.attributes(),
        "versions": versions(),
        "resumed_with": [],
        "checkpoints": [],
        **({"coordinates": "time"} if "time" in arrays else {}),
    }
    write_file(folder / CHECKPOINTS / METADATA, Group({}, {}).encode())
    write_file(folder / METADATA, Group(attributes, arrays).encode())
    sync_folder(folder / CHECKPOINTS)
    sync_folder(folder)
