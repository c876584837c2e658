"""Who runs the graphs, and with how many cores and how much memory."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from daskisdf.parallel.grants import core_limits, granted_memory

# A task costs milliseconds on a cluster, and on threads it holds the GIL.
_WORKER_LANES, _THREAD_LANES = 1, 8
# Within `alone`, the bytes that the calculation has.
_alone: ContextVar[float | None] = ContextVar("alone", default=None)


def active_client() -> Any:
    """The current `distributed` client, or None."""
    # Without the module there is no client, and importing it is slow.
    distributed = sys.modules.get("distributed")
    if distributed is None or _alone.get():
        return None
    try:
        return distributed.get_client()
    except ValueError:
        return None


def resources() -> tuple[int, float]:
    """The number of cores, and the bytes of memory per core."""
    workers = _workers()
    cores = sum(worker["nthreads"] for worker in workers) or own_cores()
    limits = [each["memory_limit"] / each["nthreads"] for each in workers if each["memory_limit"]]
    return cores, min(limits, default=granted_memory() / cores)


def own_cores() -> int:
    """The cores of the worker that calls, or else the threads of this process."""
    return worker.state.nthreads if (worker := _own_worker()) else _own_threads()


def lanes() -> int:
    """How many chunks of orbitals are worked on at once. Further cores help inside the kernels."""
    on_workers = (min(worker["nthreads"], _WORKER_LANES) for worker in _workers())
    return sum(on_workers) or own_lanes()


def own_lanes() -> int:
    """The `lanes` of the calling worker or process. Dask's `daskisdf.lanes` fixes them."""
    import dask.config

    most = _WORKER_LANES if _own_worker() else _THREAD_LANES
    return dask.config.get("daskisdf.lanes", None) or min(own_cores(), most)


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Run graphs in this process on `count` threads.

    None keeps an enclosing choice or Dask's `num_workers`, and else takes the cores granted.
    """
    import dask.config

    with dask.config.set(num_workers=count or _own_threads()):
        yield


@contextmanager
def alone(threads: int, memory: float | None) -> Iterator[None]:
    """Let a task run graphs as if there were no cluster, on its worker's threads and bytes."""
    token = _alone.set(memory or math.inf)
    try:
        with using_threads(threads):
            yield
    finally:
        _alone.reset(token)


def total_memory() -> float:
    """The bytes that a run may count on. A cluster can grow and spill, so it has no hard limit."""
    return math.inf if active_client() else min(granted_memory(), _alone.get() or math.inf)


def _own_worker() -> Any:
    if not _alone.get() and (distributed := sys.modules.get("distributed")):
        with suppress(ValueError):
            return distributed.get_worker()
    return None


def _workers() -> list[dict[str, Any]]:
    client = active_client()
    return list(client.scheduler_info(n_workers=-1)["workers"].values()) if client else []


def _own_threads() -> int:
    import dask.config

    return dask.config.get("num_workers", None) or min(core_limits().values())
