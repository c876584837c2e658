"""One writer for each store, with a lock that dies with its process."""

import os
import socket
import uuid
from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path

from daskisdf.errors import InputError
from daskisdf.io.store.files import sync_file, writing
from daskisdf.io.store.groups import CHECKPOINTS

_LOCK = Path(CHECKPOINTS, "lock")
_WIDTH = 128  # a record of fixed length is replaced in place, which works on a full disk too


class Lock:
    """An flock, and the name of its holder in the locked file.

    Some cluster file systems have no locks, or only within a node. There a second run gets in
    and signs the file; the first sees that in `confirm`, before it writes again, and stops.
    """

    def __init__(self, store: Path) -> None:
        holder = f"process {os.getpid()} on {socket.gethostname()[:64]}"
        self._record = f"{holder};{uuid.uuid4().hex}".encode().ljust(_WIDTH)
        with writing(store), ExitStack() as closing:
            (store / CHECKPOINTS).mkdir(exist_ok=True)
            (store / _LOCK).touch()
            self._file = closing.enter_context(FileIO(store / _LOCK, "r+"))
            self.held = _flock(store, self._file, exclusive=True)
            self._file.write(self._record)
            sync_file(self._file.fileno())
            if self.held:  # else it is closed: Windows renames no folder with an open file
                closing.pop_all()

    def confirm(self, store: Path) -> None:
        with writing(store), suppress(FileNotFoundError):
            if self._is_signed(store / _LOCK):
                return
        raise InputError(
            f"{store} was moved, deleted or taken over by another run, so this run cannot write "
            "it. Resume it where it now is, if no other run has."
        )

    def release(self) -> None:
        self._file.close()

    def _is_signed(self, path: Path) -> bool:
        if not self.held:
            return path.read_bytes() == self._record
        # Not a second open of the file: on NFS, closing that can drop the lock.
        ours = os.pread(self._file.fileno(), _WIDTH, 0) == self._record
        return ours and os.path.samestat(path.stat(), os.fstat(self._file.fileno()))


def require_unlocked(store: Path) -> None:
    """Look at the lock and sign nothing. Any other trouble is left for `Lock` to name."""
    with suppress(OSError), FileIO(store / _LOCK) as file:
        _flock(store, file, exclusive=False)


def _flock(store: Path, file: FileIO, exclusive: bool) -> bool:
    """Whether the lock was taken. One that another run holds is an error."""
    try:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        holder = file.read(_WIDTH).decode(errors="replace").split(";")[0]
        raise InputError(
            f"{store} is locked: another run ({holder or 'just started'}) is writing it. "
            "Wait for that run or stop it, or choose another store."
        ) from None
    except (ImportError, OSError):  # Windows; DVS, Lustre and NFS, each with an errno of its own
        return False
    return True
