"""The errors that a lost worker causes."""

import asyncio
import concurrent.futures
import sys

# Dask raises plain built-in errors for these, so only the text tells them from a full disk.
_SIGNS = ("Timed out trying to connect", "Timed out during handshake", "No valid workers found")


def lost_work(error: BaseException) -> bool:
    """Whether data or tasks went with a worker, so that going back to a checkpoint will help."""
    if "distributed" not in sys.modules:
        return False
    from distributed.comm import CommClosedError
    from distributed.scheduler import KilledWorker, NoWorkerError

    cancelled = concurrent.futures.CancelledError | asyncio.CancelledError
    if isinstance(error, cancelled | KilledWorker | NoWorkerError | CommClosedError):
        return True
    if isinstance(error, OSError) and any(sign in str(error) for sign in _SIGNS):
        return True
    return isinstance(error, Exception) and bool(error.__cause__ and lost_work(error.__cause__))
