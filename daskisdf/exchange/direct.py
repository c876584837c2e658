"""Direct exchange, (K psi_j)(r) = -sum_i f_i psi_i(r) (v * conj(psi_i) psi_j)(r).

Every pair density has its own Poisson solve, and every two groups of orbitals have a task.
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions
from daskisdf.exchange.build import Build
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.pair_spectrum import energy_of, spectrum_between
from daskisdf.exchange.pairwise import Bands, between_groups
from daskisdf.exchange.stress import stress_of
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import add, assemble, blocks, defer, sum_calls
from daskisdf.parallel.layouts import Layout, by_band, by_row, spans, split

# A task holds two groups on the grid, K times each, and their conjugates.
_GROUPS_IN_A_CHUNK = 4


@dataclass(frozen=True)
class DirectExchange:
    interaction: Interaction
    layout: Layout

    def build(self, psi: Wavefunctions, may_be_last: bool = True) -> Build:
        return Build(evaluate([array for same in psi.by_spin() for array in self._apply(same)]))

    def stress(self, psi: Wavefunctions) -> np.ndarray:
        calls = []
        for same in psi.by_spin():
            _, bands, orbitals, couples = self._in_groups(same)
            calls += [
                (self.interaction, bands[one], orbitals[one], bands[other], orbitals[other])
                for one, other in couples
            ]
        spectrum = evaluate(sum_calls("exchange-stress", spectrum_between, calls))
        return 2 / psi.basis.spins * stress_of(self.interaction, partial(energy_of, spectrum))

    def finish(self) -> tuple[float, dict[str, Any]]:
        return 0.0, {}

    def snapshot(self) -> dict[str, Any]:
        return {}

    def _in_groups(
        self, by_kpoint: list[Orbitals]
    ) -> tuple[list[da.Array], list[Bands], list[Delayed], list[tuple[slice, slice]]]:
        """The orbitals by band, what each block is, the blocks, and the groups of each task."""
        count = self._groups(by_kpoint)
        arrays = [
            by_band(each.coefficients, math.ceil(count / len(by_kpoint))) for each in by_kpoint
        ]
        orbitals = [block for array in arrays for block in blocks(array)]
        bands = [
            Bands(
                each.plane_waves.on_grid(self.interaction.pairs.shape),
                each.sources[span],
                bool(self.interaction.mesh.paired[each.basis.kpoint]),
            )
            for each, array in zip(by_kpoint, arrays, strict=True)
            for span in spans(array.chunks[0])
        ]
        couples = itertools.combinations_with_replacement(spans(split(len(bands), count)), 2)
        return arrays, bands, orbitals, [(a, slice(0) if a == b else b) for a, b in couples]

    def _apply(self, by_kpoint: list[Orbitals]) -> list[da.Array]:
        arrays, bands, orbitals, couples = self._in_groups(by_kpoint)
        shares: list[list[Delayed]] = [[] for _ in bands]
        for one, other in couples:
            arguments = (bands[one], orbitals[one], bands[other], orbitals[other])
            results = defer("exchange-pairs", between_groups, self.interaction, *arguments)
            for index, share in enumerate(shares[one] + shares[other]):
                share.append(defer("exchange-share", getitem, results, index))
        ranges = spans([array.npartitions for array in arrays])
        return [
            by_row(
                assemble("exchange", add, shares[span], array.chunks, array.dtype),
                each.basis.chunks,
            )
            for each, array, span in zip(by_kpoint, arrays, ranges, strict=True)
        ]

    def _groups(self, by_kpoint: list[Orbitals]) -> int:
        """Enough groups for several tasks on each core, and for each to fit in memory."""
        bands = sum(each.bands for each in by_kpoint)
        elements = bands * self.interaction.pairs.points
        size = _GROUPS_IN_A_CHUNK * elements * by_kpoint[0].coefficients.dtype.itemsize
        for_cores = 2 * math.ceil(math.sqrt(self.layout.parts(bands * elements, itemsize=0)))
        return max(for_cores, math.ceil(size / self.layout.chunk_bytes))
