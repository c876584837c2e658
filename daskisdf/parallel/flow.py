"""Running tasks on the threads of one process, each as soon as its sources are there.

A thread that ends a task takes the next one itself. Handing each back to a scheduling thread
would cost two changes of thread a task, all with the GIL held.
"""

import heapq
import os
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import Any


class Flow:
    """The `tasks`, the earlier ones first. Each value but the `wanted` goes after its last reader.

    The caller of `run` is one of the `threads`, and `start` calls a function on another.
    """

    def __init__(
        self,
        tasks: Mapping[Any, Any],
        wanted: Collection[Any],
        threads: int,
        start: Callable[[Callable[[], None]], Any],
    ) -> None:
        self._tasks, self._start, self._spare = list(tasks.items()), start, threads - 1
        self._missing = [len(task.dependencies) for task in tasks.values()]
        self._ready = [number for number, count in enumerate(self._missing) if not count]
        self._readers = defaultdict(list)
        for number, task in enumerate(tasks.values()):
            for source in task.dependencies:
                self._readers[source].append(number)
        self._uses = Counter({key: len(readers) for key, readers in self._readers.items()})
        self._uses.update(wanted)
        self._open = {*tasks, *wanted}
        self._values: dict[Any, Any] = {}
        self._changed = threading.Condition(threading.Lock())
        self.error: BaseException | None = None
        self._idle = self.running = 0

    def run(self, patience: float | None = None) -> dict[Any, Any]:
        """The wanted values. `waited` is called after each wait of `patience` seconds."""
        try:
            self._work(patience)
            if self.error:
                raise self.error
            return dict(self._values)
        except BaseException as error:
            self.fail(error)
            raise
        finally:
            with self._changed:
                self._values.clear()  # a traceback would keep them

    def give(self, key: Any, value: Any) -> None:
        """Bring a value from outside, on any thread."""
        with self._changed:
            self._have(key, value)
            self._wake(len(self._ready))

    def fail(self, error: BaseException) -> None:
        with self._changed:
            self.error = self.error or error
            self._changed.notify_all()

    def made(self, key: Any, value: Any) -> None:
        """Called with each task's result, on its thread."""

    def waited(self) -> None:
        """Called by the caller of `run` while it has nothing to do."""

    def _help(self) -> None:
        try:
            self._work(None)
        except BaseException as error:
            self.fail(error)

    def _work(self, patience: float | None) -> None:
        done: list[Any] = []
        while found := self._next(done, patience):
            if found is True:
                self.waited()
                continue
            key, task, sources = found
            done += key, task(sources)
            del found, sources
            self.made(*done)

    def _next(self, done: list[Any], patience: float | None) -> Any:
        """Hand in what is `done`. A task with its sources; True after a wait; None at the end."""
        with self._changed:
            if done:
                self.running -= 1
                self._have(*done)
                done.clear()
            while self._open and not self.error and not self._ready:
                self._idle += 1
                in_time = self._changed.wait(patience)
                self._idle -= 1
                if not in_time:
                    return True
            if self.error or not self._open:
                return None
            key, task = self._tasks[heapq.heappop(self._ready)]
            sources = {source: self._values[source] for source in task.dependencies}
            for source in sources:
                self._uses[source] -= 1
                if not self._uses[source]:
                    del self._values[source]
            self.running += 1
            self._wake(len(self._ready))
            for _ in range(min(len(self._ready) - self._idle, self._spare)):
                self._spare -= 1
                self._start(self._help)
            return key, task, sources

    def _have(self, key: Any, value: Any) -> None:
        self._open.discard(key)
        if self._uses[key] and not self.error:
            self._values[key] = value
        for reader in self._readers.get(key, ()):
            self._missing[reader] -= 1
            if not self._missing[reader]:
                heapq.heappush(self._ready, reader)
        if not self._open:
            self._changed.notify_all()

    def _wake(self, count: int) -> None:
        if count and self._idle:
            self._changed.notify(count)


def on_another_thread(threads: int, function: Callable[[], None]) -> None:
    """The `start` of a `Flow` on so many `threads`."""
    _pool(os.getpid(), threads - 1).submit(copy_context().run, function)


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """By `process`, as threads do not survive a fork."""
    return ThreadPoolExecutor(threads, "daskisdf-tasks")
