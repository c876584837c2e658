"""Whole calculations as tasks, one on each worker at a time."""

import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, TypeVar

from distributed import Client, Future, get_worker

from daskisdf.cluster.connection import Connection
from daskisdf.cluster.losses import lost_work
from daskisdf.cluster.options import WAIT, WORKER
from daskisdf.parallel.workers import alone

K = TypeVar("K")
T = TypeVar("T")
# A calculation, which calls its argument now and then so that it can be abandoned.
Work = Callable[[Callable[[], None]], T]


@dataclass
class _Task(Generic[K, T]):
    key: K
    work: Work[T]
    worker: str = ""
    losses: int = 0


def side_by_side(
    client: Client, works: Iterator[tuple[K, Work[T]]], check: Callable[[], None]
) -> Iterator[tuple[K, T | None]]:
    """Each key with its result as it comes, or with None if it has cost too many workers.

    `check` is called while waiting, and may raise to end all.
    """
    connection, fresh = Connection.of(client), (_Task(*each) for each in works)
    running: dict[Future, _Task[K, T]] = {}
    waiting, has_ended = list(islice(fresh, 1)), threading.Event()
    try:
        while waiting or running:
            has_ended.clear()
            present = connection.threads()
            for future in [x for x in running if x.done() or running[x].worker not in present]:
                task = running.pop(future)
                result = _result(future, task.worker, connection)
                task.losses += result is None
                if result is not None or task.losses >= WORKER.most_losses:
                    yield task.key, result
                else:
                    waiting.append(task)
            if waiting or running:
                check()
            for address in sorted(present.keys() - {each.worker for each in running.values()}):
                if waiting:
                    task = waiting.pop()
                    future = _submit(client, task.work, address)
                    future.add_done_callback(lambda _: has_ended.set())
                    running[future], task.worker = task, address
                    waiting = waiting or list(islice(fresh, 1))
            if running:
                has_ended.wait(WAIT.whole_task)
            elif waiting:
                connection.wait_for(1, check)
    finally:
        if running and client.status == "running":
            with suppress(OSError):
                client.cancel(list(running))


def _submit(client: Client, work: Work[T], address: str) -> Future:
    # Bound for good, a result that was lost just before it is fetched would be awaited for ever.
    place = {"workers": [address], "allow_other_workers": True}
    return client.submit(_whole, work, key=f"frame-{uuid.uuid4().hex}", **place)


def _result(future: Future, worker: str, connection: Connection) -> Any:
    """None if the worker went. Dask has then moved the task to one that may be busy."""
    patience = WAIT.result
    try:
        while future.done():
            with suppress(TimeoutError):
                return future.result(patience)
            # Dask may wait for ever for a result that was lost while it was being fetched.
            if worker not in connection.threads():
                break
            patience *= 2
    except BaseException as error:
        if not lost_work(error):
            raise
    future.cancel()
    return None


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
