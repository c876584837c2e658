"""Files that are whole or absent after a crash, and errors that name them."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from daskisdf.errors import InputError


class DamagedStoreError(InputError):
    """A file of the store is missing, or is not what was written."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into an error for the user."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Check the folder and its permissions"
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. {remedy} and try again; "
            "earlier checkpoints are untouched."
        ) from error


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise DamagedStoreError(f"{path} is missing.") from None
    except OSError as error:
        raise DamagedStoreError(f"{path} cannot be read: {error.strerror}.") from None


def write_file(path: Path, *pieces: bytes, sync: bool = True) -> None:
    with writing(path), path.open("wb") as file:
        file.writelines(pieces)
        if sync:
            file.flush()
            os.fsync(file.fileno())


def replace_file(path: Path, *pieces: bytes, scratch: Path, sync: bool = True) -> None:
    """Readers see the old content or the new. `scratch` is a file name on the same file system."""
    with writing(path):
        try:
            write_file(scratch, *pieces, sync=sync)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    if sync:
        sync_folder(path.parent)


def make_folder(path: Path) -> None:
    with writing(path):
        path.mkdir()


def sync_folder(path: Path) -> None:
    """Make the names in a folder survive a power cut."""
    with writing(path):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            # Some network file systems cannot sync a folder.
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise
        finally:
            os.close(descriptor)
