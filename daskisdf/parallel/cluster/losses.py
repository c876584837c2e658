"""Tell the errors that a lost worker causes from all others."""

import sys


def lost_work(error: BaseException) -> bool:
    """Whether data or tasks went with a worker, so that going back to a checkpoint will help."""
    if "distributed" not in sys.modules:
        return False
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    return isinstance(error, CancelledError | KilledWorker)
