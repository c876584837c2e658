"""Exact exchange, pair by pair: a task for each two groups of orbitals."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

import dask.array as da
from dask.delayed import Delayed

from daskisdf.basis.state import Channel
from daskisdf.exchange.build import Build
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.pairwise import Bands, between_groups
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import add, assemble, blocks, defer
from daskisdf.parallel.layouts import Layout, by_band, by_row, spans, split

# A task holds two groups on the grid, K times each, and their conjugates.
_GROUPS_IN_A_CHUNK = 4


@dataclass(frozen=True)
class ExactExchange:
    interaction: Interaction
    layout: Layout

    def build(self, channels: Sequence[Channel]) -> Build:
        spins = itertools.groupby(channels, lambda channel: channel.slot.spin)
        return Build(evaluate([array for _, same in spins for array in self._apply(list(same))]))

    def finish(self) -> tuple[float, dict[str, Any]]:
        return 0.0, {}

    def snapshot(self) -> dict[str, Any]:
        return {}

    def _apply(self, channels: list[Channel]) -> list[da.Array]:
        count = self._groups(channels)
        arrays = [by_band(each.orbitals, math.ceil(count / len(channels))) for each in channels]
        orbitals = [block for array in arrays for block in blocks(array)]
        bands = [
            Bands(
                channel.slot.sphere.on_grid(self.interaction.pairs.shape),
                channel.occupations[span],
                bool(self.interaction.mesh.paired[channel.slot.kpoint]),
            )
            for channel, array in zip(channels, arrays, strict=True)
            for span in spans(array.chunks[0])
        ]
        groups = spans(split(len(bands), count))
        shares: list[list[Delayed]] = [[] for _ in bands]
        for one, other in itertools.combinations_with_replacement(groups, 2):
            other = slice(0) if other == one else other
            arguments = (bands[one], orbitals[one], bands[other], orbitals[other])
            results = defer("exchange-pairs", between_groups, self.interaction, *arguments)
            for index, share in enumerate(shares[one] + shares[other]):
                share.append(defer("exchange-share", getitem, results, index))
        ranges = spans([array.npartitions for array in arrays])
        return [
            by_row(
                assemble("exchange", add, shares[span], array.chunks, array.dtype), each.slot.rows
            )
            for each, array, span in zip(channels, arrays, ranges, strict=True)
        ]

    def _groups(self, channels: list[Channel]) -> int:
        """Enough groups for several tasks on each core, and for each to fit in memory."""
        bands = sum(channel.bands for channel in channels)
        elements = bands * self.interaction.pairs.points
        size = _GROUPS_IN_A_CHUNK * elements * channels[0].orbitals.dtype.itemsize
        for_cores = 2 * math.ceil(math.sqrt(self.layout.parts(bands * elements, itemsize=0)))
        return max(for_cores, math.ceil(size / self.layout.chunk_bytes))
