"""Threads inside a kernel, so that a process with many cores needs only a few chunks."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from daskisdf.parallel.workers import own_cores, own_lanes

T = TypeVar("T")
R = TypeVar("R")

# With fewer elements a piece costs more in calls than it saves.
_SMALLEST_PIECE = 2**17
_inside = threading.local()


def width(elements: float) -> int:
    """Into how many pieces a kernel should cut work on so many `elements`."""
    if elements < 2 * _SMALLEST_PIECE or getattr(_inside, "piece", False):
        return 1
    return int(min(-(-own_cores() // own_lanes()), elements // _SMALLEST_PIECE))


def pieces(length: int, parts: int) -> list[slice]:
    """At most so many nearly equal slices of a `length`."""
    parts = max(min(parts, length), 1)
    return [slice(length * n // parts, length * (n + 1) // parts) for n in range(parts)]


def in_parallel(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item, on the threads that all kernels of this process share."""
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    return list(_pool(os.getpid(), own_cores()).map(function, items))


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """By `process`, as threads do not survive a fork."""
    return ThreadPoolExecutor(threads, "daskisdf", lambda: setattr(_inside, "piece", True))
