"""Files that are whole or absent after a crash, and errors that name them."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from daskisdf.errors import InputError

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# 524 is the ENOTSUPP of Linux, which Cray's DVS lets through.
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, 524)


class DamagedStoreError(InputError):
    """A file of the store is missing, or is not what was written."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into an error for the user."""
    try:
        yield
    except OSError as error:
        remedy = (
            "Free some space" if error.errno in _FULL else "Check the folder and its permissions"
        )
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
            sync_file(file.fileno())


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


def sync_file(descriptor: int) -> None:
    """Wait for the disk, if the file system can; some network ones cannot."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def sync_folder(path: Path) -> None:
    """Make the names in a folder survive a power cut. Windows lets no folder be opened."""
    with writing(path), suppress(PermissionError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)
