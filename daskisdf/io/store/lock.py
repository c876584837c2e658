"""One writer for each store, with a lock that dies with its process."""

import errno
import fcntl
import logging
import os
import socket
import uuid
from contextlib import suppress
from pathlib import Path

from daskisdf.errors import InputError
from daskisdf.io.store.files import writing
from daskisdf.io.store.groups import CHECKPOINTS

logger = logging.getLogger(__name__)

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
        with writing(store):
            (store / CHECKPOINTS).mkdir(exist_ok=True)
            self._descriptor = os.open(store / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                self._acquire(store)
                os.pwrite(self._descriptor, self._record, 0)
                os.fsync(self._descriptor)
            except BaseException:
                self.release()
                raise

    def confirm(self, store: Path) -> None:
        with writing(store):
            # Not a second open of the file: on NFS, closing that can drop the lock.
            ours = os.pread(self._descriptor, _WIDTH, 0) == self._record
            file = store / _LOCK
            in_place = file.exists() and os.path.samestat(file.stat(), os.fstat(self._descriptor))
        if not (ours and in_place):
            raise InputError(
                f"{store} was moved, deleted or taken over by another run, so this run stops. "
                "Resume it where it now is, if no other run has."
            )

    def release(self) -> None:
        os.close(self._descriptor)

    def _acquire(self, store: Path) -> None:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _locked(store, self._descriptor) from None
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
                raise
            logger.warning(
                "The file system of %s has no locks. If a second run opens this store, "
                "the first one stops.",
                store,
            )


def require_unlocked(store: Path) -> None:
    """Look at the lock and sign nothing. Any other trouble is left for `Lock` to name."""
    with suppress(OSError), (store / _LOCK).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _locked(store, file.fileno()) from None


def _locked(store: Path, descriptor: int) -> InputError:
    holder = os.pread(descriptor, _WIDTH, 0).decode(errors="replace").split(";")[0]
    return InputError(
        f"{store} is locked: another run ({holder or 'just started'}) is writing it. "
        "Wait for that run or stop it, or choose another store."
    )
