"""An all-to-all exchange between workers, in memory, with tasks in proportion to the blocks.

A task for each pair of blocks would swamp the scheduler, and Dask's own shuffle goes through the
disk. Here each block's worker offers its pieces, and after a barrier each reader fetches its own.
"""

import asyncio
import uuid
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed
from distributed import Worker, get_worker
from distributed.comm import CommClosedError
from distributed.protocol.serialize import ToPickle
from distributed.utils import sync

from daskisdf.parallel.graph import defer, defer_each

_FETCH = "daskisdf_fetch"
# Where a block's pieces are offered: the worker's address, and their name there.
Offer = tuple[str, str]


def all_to_all(label: str, sources: list[Delayed], indices: Sequence[Any]) -> list[Delayed]:
    """For each of `indices`, the list of that piece of every source."""
    offers = defer_each(f"{label}-offer", _offer, [(each, tuple(indices)) for each in sources])
    barrier = defer(f"{label}-barrier", tuple, offers)
    return defer_each(f"{label}-fetch", _fetch, [(barrier, n) for n in range(len(indices))])


def forget_offers(worker: Worker) -> None:
    """Drop what failed graphs have left behind."""
    offered: Any = worker.handlers.pop(_FETCH, _Offered())
    offered.pieces.clear()  # Dask caches its handlers


class _Offered:
    """A worker's `pieces` by name and reader, and the handler that gives each away once."""

    __name__ = _FETCH  # which Dask logs

    def __init__(self) -> None:
        self.pieces: dict[tuple[str, int], Any] = {}

    def __call__(self, names: list[str], reader: int) -> ToPickle[list[Any]]:
        return ToPickle([self.pieces.pop((name, reader), None) for name in names])


def _offer(block: Any, indices: Sequence[Any]) -> Offer:
    worker, name = get_worker(), uuid.uuid4().hex
    offered: Any = worker.handlers.setdefault(_FETCH, _Offered())
    for reader, index in enumerate(indices):
        piece = block[index]
        offered.pieces[name, reader] = piece.copy() if isinstance(piece, np.ndarray) else piece
    return worker.address, name


def _fetch(offers: Sequence[Offer], reader: int) -> list[Any]:
    worker, names = get_worker(), defaultdict(list)
    for address, name in offers:
        names[address].append(name)

    async def fetch(address: str) -> Any:
        if address == worker.address:
            return iter(worker.handlers.get(_FETCH, _Offered())(names[address], reader).data)
        return iter(await getattr(worker.rpc(address), _FETCH)(names=names[address], reader=reader))

    async def fetch_all() -> Any:
        return await asyncio.gather(*map(fetch, names))

    try:
        found = dict(zip(names, sync(worker.loop, fetch_all), strict=True))
    except OSError as error:
        raise CommClosedError("A worker was lost while blocks were exchanged.") from error
    pieces = [next(found[address]) for address, _ in offers]
    if any(each is None for each in pieces):
        raise CommClosedError("Pieces of a block were lost with the task that had fetched them.")
    return pieces
