"""Put a new store in its place whole, and never over something that is not ours to delete."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from daskisdf.errors import InputError
from daskisdf.io.store.files import sync_folder, writing
from daskisdf.io.store.groups import CHECKPOINTS, METADATA, read_root
from daskisdf.io.store.lock import Lock


def require_free(path: Path, overwrite: bool) -> bool:
    """Refuse a place where no new store may go. Returns whether an old one is to be replaced."""
    with writing(path):
        if path == Path.cwd():
            raise InputError("The store cannot be the current folder. Name one, such as run.zarr.")
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            return False
        try:
            root = read_root(path)
        except InputError as error:
            cause = str(error).partition(". ")[0].removesuffix(".")
            raise InputError(
                f"{path} already exists and will not be overwritten: {cause}. "
                "Choose another store, or remove it yourself."
            ) from None
        if not overwrite:
            raise InputError(
                f"The store {path} already exists. Go on with `daskisdf resume`, choose another "
                "store, or replace it with --overwrite."
            )
        ours = {METADATA, CHECKPOINTS, ".DS_Store", *root.arrays}
        if others := sorted({entry.name for entry in path.iterdir()} - ours):
            raise InputError(
                f"The store {path} also holds {others[0]}, which overwriting would delete. "
                "Move that out first, or choose another store."
            )
    return True


def require_room(path: Path, size: int = 0) -> None:
    """Refuse a place that cannot take a file of `size` bytes. `path` need not exist yet."""
    with writing(path):
        folder = next(place for place in (path, *path.parents) if place.exists())
        # Free space tells nothing of permissions and quotas, so it is tried.
        with tempfile.TemporaryFile(dir=folder) as probe:
            block = os.urandom(min(size, 2**20))  # zeros would take no room where it compresses
            probe.writelines(block for _ in range(0, size, 2**20))
            probe.flush()


def place_store(path: Path, overwrite: bool, fill: Callable[[Path], None]) -> Lock:
    """Have `fill` write a store into a folder beside `path`, then rename it. Returns its lock."""
    draft, discarded = (
        path.with_name(f".{path.name[:200]}.{uuid.uuid4().hex[:8]}.{role}")
        for role in ("new", "old")
    )
    with ExitStack() as always, ExitStack() as on_failure, writing(path):
        if replacing := require_free(path, overwrite):
            always.callback(Lock(path).release)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.mkdir()
        on_failure.callback(shutil.rmtree, draft, ignore_errors=True)
        lock = Lock(draft)
        on_failure.callback(lock.release)
        fill(draft)
        if replacing:
            path.rename(discarded)
        try:
            if path.exists():
                path.rmdir()  # it is empty, but Windows renames over no folder
            draft.rename(path)
        except OSError:
            require_free(path, overwrite=False)  # another run may have come first
            raise
        sync_folder(path.parent)
        on_failure.pop_all()
    shutil.rmtree(discarded, ignore_errors=True)
    return lock
