"""Running one `Part` of a graph, as a task on its worker."""

import asyncio
import pickle
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import numpy as np
from distributed import Status, get_worker, secede
from distributed.comm import CommClosedError
from distributed.utils import set_thread_state
from distributed.worker import thread_state

from daskisdf.parallel.collectives import cut
from daskisdf.parallel.flow import Flow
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


class _Run(Flow):
    """The flow of a part's tasks, with the values that go to other workers and come from them."""

    def __init__(self, part: Part, tasks: Mapping[str, Any]) -> None:
        self._part, self._partners, self._worker = part, tasks, get_worker()
        self._key, start = tasks[self._worker.address], partial(_start, dict(vars(thread_state)))
        self._pieces: dict[Any, dict[int, Any]] = defaultdict(dict)
        self._collecting, self._has_seceded = threading.Lock(), False
        wanted = part.kept + part.fetched
        super().__init__(part.tasks, wanted, self._worker.state.nthreads, start)

    def result(self, inputs: list[Any]) -> Any:
        part, worker, loop = self._part, self._worker, self._worker.loop.asyncio_loop  # type: ignore[attr-defined]
        receivers = [
            asyncio.run_coroutine_threadsafe(
                receive(worker, sender, self._partners[sender], count, self._take_in), loop
            )
            for sender, count in part.expects.items()
        ]
        try:
            for key, value in zip(part.inputs, inputs, strict=True):
                self.made(key, value)
                self.give(key, value)
            values = self.run(_PATIENCE)
        except BaseException:
            for each in receivers:
                each.cancel()
            with self._collecting:
                self._pieces.clear()
            raise
        kept = [values[key] for key in part.kept]
        if others := list(enumerate(kept))[not part.fetched :]:
            self._post(others)
        return [values[key] for key in part.fetched] if part.fetched or not kept else kept[0]

    def made(self, key: Any, value: Any) -> None:
        self._end_if_unwanted()
        mail: list[Any] = [(worker, (key, None, value)) for worker in self._part.sends.get(key, ())]
        own = []
        for place, readers in self._part.deals.get(key, ()):
            for worker, reader, index in readers:
                if worker == self._worker.address:
                    own.append((reader, place, cut(value, index)))
                else:
                    mail.append((worker, (reader, place, _contiguous(cut(value, index)))))
        if mail:
            self._post(mail)
        self._take_in(own)

    def waited(self) -> None:
        self._end_if_unwanted()
        # Parts of two graphs could each hold the thread that the other's partner needs.
        if not (self.running or self._has_seceded):
            self._has_seceded = True
            secede()

    def _end_if_unwanted(self) -> None:
        is_closing = self._worker.status in (Status.closing, Status.closed)
        task = self._worker.state.tasks.get(self._key)
        if is_closing or task is None or task.state == "cancelled":
            raise CancelledError

    def _take_in(self, arrival: Any) -> None:
        """An error, or a list of (key, place in a list of pieces or None, value)."""
        if isinstance(arrival, BaseException):
            self.fail(arrival)
            return
        for key, place, value in arrival:
            if place is None:
                self.give(key, value)
                continue
            with self._collecting:
                self._pieces[key][place] = value
                if len(self._pieces[key]) == self._part.collects[key]:
                    self.give(key, [piece for _, piece in sorted(self._pieces.pop(key).items())])

    def _post(self, items: list[tuple[Any, Any]]) -> None:
        def post() -> None:
            if not self.error:  # after which other threads may still end their tasks
                self._worker.plugins[OUTBOX].post(self._key, items)  # type: ignore[attr-defined]

        self._worker.loop.add_callback(post)


def _start(state: dict[str, Any], function: Callable[[], None]) -> None:
    def helper() -> None:
        with set_thread_state(**state):  # by which kernels find their worker
            function()

    threading.Thread(target=helper, name="daskisdf-part", daemon=True).start()


def _contiguous(piece: Any) -> Any:
    """Else the event loop, which sends all, would have to copy it."""
    return np.ascontiguousarray(piece) if isinstance(piece, np.ndarray) and piece.ndim else piece
