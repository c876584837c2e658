"""Who runs the graphs, and with how many cores and how much memory."""

import math
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def active_client() -> Any:
    # Without the module there is no client, and importing it is slow.
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        return distributed.get_client()
    except ValueError:
        return None


def resources() -> tuple[int, float]:
    """The number of cores, and the bytes of memory for each."""
    workers = _workers()
    cores = sum(worker["nthreads"] for worker in workers) or own_cores()
    limits = [each["memory_limit"] / each["nthreads"] for each in workers if each["memory_limit"]]
    return cores, min(limits, default=_own_memory() / cores)


def own_cores() -> int:
    """The cores of the worker that calls, or else of this process."""
    import dask.system

    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker().state.nthreads
    return dask.config.get("num_workers", None) or dask.system.CPU_COUNT


def total_memory() -> float:
    """The bytes that a run may count on. A cluster can grow and spill, so it has no hard limit."""
    return math.inf if active_client() else _own_memory()


def _workers() -> list[dict[str, Any]]:
    client = active_client()
    return list(client.scheduler_info(n_workers=-1)["workers"].values()) if client else []


def _own_memory() -> float:
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
