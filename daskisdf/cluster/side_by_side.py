"""Whole calculations as tasks, one on each worker at a time."""

import queue
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, Future, get_worker

from daskisdf.cluster.connection import Connection
from daskisdf.cluster.losses import lost_work
from daskisdf.cluster.options import WAIT, WORKER
from daskisdf.parallel.workers import alone

K, T = TypeVar("K"), TypeVar("T")
# A calculation, which calls its argument now and then so that it can be abandoned.
Work = Callable[[Callable[[], None]], T]


def side_by_side(
    client: Client, works: Iterator[tuple[K, Work[T]]], check: Callable[[], None]
) -> Iterator[tuple[K, T | None]]:
    """Each key with its result as it comes, or with None if it has cost too many workers.

    `check` is called while waiting, and may raise to end all.
    """
    connection = Connection.of(client)
    running: dict[Future, tuple[K, Work[T], str, int]] = {}
    again: list[tuple[K, Work[T], int]] = []
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    fresh = ((key, work, 0) for key, work in works)
    try:
        while True:
            present = connection.threads()
            # Dask moves the task of a lost worker by itself, and may give up after some losses.
            free = present.keys() - {address for _, _, address, _ in running.values()}
            for address in sorted(free)[: max(len(present) - len(running), 0)]:
                if (task := again.pop() if again else next(fresh, None)) is None:
                    break
                key, work, losses = task
                place = {"workers": [address], "allow_other_workers": True}
                future = client.submit(_whole, work, key=f"frame-{uuid.uuid4().hex}", **place)
                future.add_done_callback(ended.put)
                running[future] = key, work, address, losses
            if not running:
                if (task := again.pop() if again else next(fresh, None)) is None:
                    return
                again.append(task)
            if not present:
                connection.wait_for(1, check)
            try:
                future = ended.get(timeout=WAIT.whole_task)
            except queue.Empty:
                check()
                continue
            key, work, _, losses = running.pop(future)
            try:
                result = future.result()
            except BaseException as error:
                if not lost_work(error):
                    raise
                losses += getattr(error, "allowed_failures", 0) + 1
                if losses < WORKER.most_losses:
                    again.append((key, work, losses))
                    continue
                result = None
            yield key, result
    finally:
        if running and client.status == "running":
            with suppress(OSError):
                client.cancel(list(running))


class _Cancelled(BaseException):
    """Must pass the `except Exception` of a calculation."""


def _whole(work: Work[T]) -> T | None:
    worker: Any = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def check() -> None:
        if task.state == "cancelled":  # a worker that outlives the run must not go on for hours
            raise _Cancelled

    with alone(worker.state.nthreads, worker.memory_manager.memory_limit), suppress(_Cancelled):
        return work(check)
    return None
