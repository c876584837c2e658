"""Running one `Part` of a graph, as a task on its worker."""

import asyncio
import heapq
import pickle
import queue
from collections import Counter, defaultdict
from collections.abc import Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import numpy as np
from distributed import Status, get_worker, secede
from distributed.comm import CommClosedError
from distributed.utils import set_thread_state
from distributed.worker import thread_state

from daskisdf.parallel.collectives import cut
from daskisdf.parallel.parts import Part
from daskisdf.parallel.transfer import OUTBOX, receive

# So long a part waits for others, in seconds, before it looks whether it is still wanted.
_PATIENCE = 1.0


def run_part(pickled: bytes, tasks: Mapping[str, Any], inputs: list[Any]) -> Any:
    """The list of the values that the part `fetched`, or without any the first that it `kept`.

    `tasks` has the key of this task, and of the others that it reads from, by worker.
    """
    return _Run(pickle.loads(pickled), tasks).result(inputs)


async def kept_by(task: Any, number: int, _: Any) -> Any:
    """Another value that a part has kept. With its own task it can be spilled and freed alone."""
    if not (found := get_worker().plugins[OUTBOX].take(task, number)):  # type: ignore[attr-defined]
        raise CommClosedError("A block was lost with the task that had made it.")
    return found[0]


class _Run:
    """Each task starts when its sources are there, and each value goes after its last reader."""

    def __init__(self, part: Part, tasks: Mapping[str, Any]) -> None:
        self._part, self._tasks, self._worker = part, tasks, get_worker()
        self._outbox: Any = self._worker.plugins[OUTBOX]
        self._key, self._state = tasks[self._worker.address], dict(vars(thread_state))
        # Lists of (key, place in a list of pieces or None, value), or errors.
        self._arrivals: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._values: dict[Any, Any] = {}
        self._pieces: dict[Any, dict[int, Any]] = defaultdict(dict)
        self._order = list(part.tasks)
        self._missing = [len(task.dependencies) for task in part.tasks.values()]
        self._ready = [number for number, count in enumerate(self._missing) if not count]
        self._readers = defaultdict(list)
        for number, task in enumerate(part.tasks.values()):
            for source in task.dependencies:
                self._readers[source].append(number)
        self._uses = Counter({key: len(readers) for key, readers in self._readers.items()})
        self._uses.update(part.kept + part.fetched)
        self._open = {*part.tasks, *part.collects}
        self._running, self._has_seceded = 0, False

    def result(self, inputs: list[Any]) -> Any:
        part, worker, loop = self._part, self._worker, self._worker.loop.asyncio_loop  # type: ignore[attr-defined]
        receivers = [
            asyncio.run_coroutine_threadsafe(
                receive(worker, sender, self._tasks[sender], count, self._arrivals.put), loop
            )
            for sender, count in part.expects.items()
        ]
        try:
            for key, value in zip(part.inputs, inputs, strict=True):
                self._have(key, value)
            self._work()
            kept = [self._values[key] for key in part.kept]
            if others := list(enumerate(kept))[not part.fetched :]:
                self._post(others)
            return [self._values[x] for x in part.fetched] if part.fetched or not kept else kept[0]
        except BaseException:
            for each in receivers:
                each.cancel()
            raise
        finally:
            self._values.clear()  # a traceback would keep them
            self._pieces.clear()

    def _work(self) -> None:
        threads = self._worker.state.nthreads
        with ThreadPoolExecutor(threads, "daskisdf-part") as pool:
            while self._open:
                if self._ready and self._running < threads and self._arrivals.empty():
                    self._end_if_unwanted()
                    key = self._order[heapq.heappop(self._ready)]
                    self._running += 1
                    if threads == 1:
                        self._run(key, self._take_sources(key))
                    else:
                        pool.submit(self._run, key, self._take_sources(key))
                else:
                    self._take_in(self._next_arrival())

    def _take_sources(self, key: Any) -> dict[Any, Any]:
        sources = {source: self._values[source] for source in self._part.tasks[key].dependencies}
        for source in sources:
            self._uses[source] -= 1
            if not self._uses[source]:
                del self._values[source]
        return sources

    def _run(self, key: Any, sources: dict[Any, Any]) -> None:
        try:
            with set_thread_state(**self._state):  # by which kernels find their worker
                self._arrivals.put([(key, None, self._part.tasks[key](sources))])
        except BaseException as error:
            self._arrivals.put(error)

    def _next_arrival(self) -> Any:
        while True:
            try:
                return self._arrivals.get(timeout=_PATIENCE)
            except queue.Empty:
                self._end_if_unwanted()
                # Parts of two graphs could each hold the thread that the other's partner needs.
                if not (self._running or self._has_seceded):
                    self._has_seceded = True
                    secede()

    def _end_if_unwanted(self) -> None:
        is_closing = self._worker.status in (Status.closing, Status.closed)
        if is_closing or self._worker.state.tasks[self._key].state == "cancelled":
            raise CancelledError

    def _take_in(self, arrival: Any) -> None:
        if isinstance(arrival, BaseException):
            raise arrival
        for key, place, value in arrival:
            if place is None:
                self._running -= key in self._part.tasks
                self._have(key, value)
            else:
                self._add_piece(key, place, value)

    def _add_piece(self, key: Any, place: int, piece: Any) -> None:
        self._pieces[key][place] = piece
        if len(self._pieces[key]) == self._part.collects[key]:
            self._have(key, [piece for _, piece in sorted(self._pieces.pop(key).items())])

    def _have(self, key: Any, value: Any) -> None:
        self._open.discard(key)
        if self._uses[key]:
            self._values[key] = value
        for reader in self._readers.get(key, ()):
            self._missing[reader] -= 1
            if not self._missing[reader]:
                heapq.heappush(self._ready, reader)
        mail: list[Any] = [(worker, (key, None, value)) for worker in self._part.sends.get(key, ())]
        own = []
        for place, readers in self._part.deals.get(key, ()):
            for worker, reader, index in readers:
                item = reader, place, cut(value, index)
                if worker == self._worker.address:
                    own.append(item)
                else:
                    mail.append((worker, (reader, place, _contiguous(item[2]))))
        if mail:
            self._post(mail)
        for item in own:
            self._add_piece(*item)

    def _post(self, items: list[tuple[Any, Any]]) -> None:
        self._worker.loop.add_callback(self._outbox.post, self._key, items)


def _contiguous(piece: Any) -> Any:
    """Else the event loop, which sends all, would have to copy it."""
    return np.ascontiguousarray(piece) if isinstance(piece, np.ndarray) and piece.ndim else piece
