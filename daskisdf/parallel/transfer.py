"""The values that the parts of a graph pass to each other, from memory to memory.

A part leaves them on its own worker, and each reader fetches what is there for it. They belong to
the part's task: when Dask lets go of that, as after a failure, what was not fetched goes too.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Worker, WorkerPlugin
from distributed.comm import CommClosedError
from distributed.protocol.serialize import ToPickle

OUTBOX = "daskisdf_outbox"
# A request for what is not yet there is answered empty after so many seconds, and made again.
_LONGEST_REQUEST = 10.0


class Outbox(WorkerPlugin):
    """A worker's `mail`, by the key of the task that left it and by its reader.

    Only the worker's event loop may call it.
    """

    idempotent = True
    __name__ = OUTBOX  # which Dask logs

    def setup(self, worker: Worker) -> None:
        self.mail: dict[Any, dict[Any, list[Any]]] = {}
        self._waiting: dict[tuple[Any, Any], asyncio.Event] = {}
        worker.handlers[OUTBOX] = self._answer

    def teardown(self, worker: Worker) -> None:
        del worker.handlers[OUTBOX]
        self.mail.clear()  # Dask caches its handlers

    def transition(self, key: Any, start: str, finish: str, **kwargs: Any) -> None:
        if finish in ("released", "forgotten", "error"):
            self.mail.pop(key, None)

    def post(self, task: Any, items: list[tuple[Any, Any]]) -> None:
        """Leave each item for its reader."""
        for reader, item in items:
            self.mail.setdefault(task, defaultdict(list))[reader].append(item)
            if arrival := self._waiting.get((task, reader)):
                arrival.set()

    def take(self, task: Any, reader: Any) -> list[Any]:
        items = self.mail.get(task, {}).pop(reader, [])
        if not self.mail.get(task, True):
            del self.mail[task]
        return items

    async def _answer(self, task: Any, reader: str) -> ToPickle[list[Any]]:
        if reader not in self.mail.get(task, ()):
            arrival = self._waiting[task, reader] = asyncio.Event()
            timer = asyncio.get_running_loop().call_later(_LONGEST_REQUEST, arrival.set)
            await arrival.wait()
            timer.cancel()
            with suppress(KeyError):
                del self._waiting[task, reader]
        return ToPickle(self.take(task, reader))


async def receive(
    worker: Worker, sender: str, task: Any, count: int, deliver: Callable[[Any], None]
) -> None:
    """Fetch `count` items that a `task` on the `sender` leaves. Deliver lists, or an error."""
    try:
        while count:
            items = await getattr(worker.rpc(sender), OUTBOX)(task=task, reader=worker.address)
            count -= len(items)
            deliver(items)
            del items
    except OSError as error:
        loss = CommClosedError("A worker was lost while blocks were exchanged.")
        loss.__cause__ = error
        deliver(loss)
    except Exception as error:
        deliver(error)
