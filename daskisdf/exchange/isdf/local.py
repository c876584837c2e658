"""ISDF exchange at the Gamma point with local fits and a finite range, for large cells.

The interpolation points of one box of the grid are a group. A build first solves the Poisson
equations of each group, and keeps the potentials on the boxes within range. It then applies them
box by box.
"""

import math
from dataclasses import replace
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.exchange.isdf import sparse, spectrum
from daskisdf.exchange.isdf.gamma import GammaFit, from_grid
from daskisdf.exchange.isdf.reach import Reach
from daskisdf.isdf import kernels as isdf
from daskisdf.isdf.local import fit_locally
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import with_precision
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import (
    EachBlock,
    add,
    blocks,
    defer,
    defer_each,
    literal,
    map_blocks,
    on_workers,
    sum_blocks,
    sum_calls,
)
from daskisdf.parallel.layouts import Layout, by_band, dealt, spans
from daskisdf.parallel.tiled import whole
from daskisdf.settings import Settings

# Local fits are faster from this many bands. A given rank keeps the paper's meaning, and so the
# global fit, for as long as that is affordable.
_MANY_BANDS, _MANY_BANDS_AT_A_GIVEN_RANK = 96, 1000


def fits_locally(settings: Settings, bands: int) -> bool:
    if settings.fit != "auto":
        return settings.fit == "local"
    return bands >= (_MANY_BANDS if settings.rank == "auto" else _MANY_BANDS_AT_A_GIVEN_RANK)


class LocalGammaFit(GammaFit):
    """Theta is sparse. Its potentials exist for one tile of groups at a time."""

    @staticmethod
    def parts_of(orbitals: Orbitals, points: int, layout: Layout) -> int:
        """As many as the orbitals have, or a multiple, since these kernels have threads inside."""
        size, own = (
            orbitals.bands * points * orbitals.coefficients.dtype.itemsize,
            len(orbitals.basis.chunks),
        )
        return own * math.ceil(size / layout.lane_bytes / own)

    def apply(self, robust: bool = True) -> list[da.Array]:
        local, orbitals = self._local, self._orbitals
        kernel, in_range, beyond = self._range()
        pattern = sparse.Pattern(local.boxes, local.patches, in_range)
        total: Any = None
        # What lies beyond the range lowers all the bands about alike.
        less = [defer("range", _diagonal, orbitals.bands, -2 * beyond / orbitals.sources.sum())]
        # One graph for all tiles frees each chunk of the total as the next tile replaces it.
        for tile in self._tiles(in_range):
            after = []
            if total is not None:
                less = [whole(on_workers("exchange", add, *less))]
                after = [sum_blocks("exchange", _done, total), defer("exchange", _done, *less)]
            total, share_of_tile = self._add_tile(total, tile, pattern, kernel, robust, after)
            less += [share_of_tile] if robust else []
        k_psi = self._in_plane_waves(
            map_blocks("exchange", sparse.in_grid_order, total, EachBlock(local.patches))
        )
        return [evaluate(self._robust(k_psi, defer("exchange", add, *less)) if robust else k_psi)]

    def _range(self) -> tuple[Delayed, np.ndarray, float]:
        """The kernel, the pairs of boxes that are in range, and the energy of the others."""
        half = self._interaction.on_box(np.zeros(3))[..., : self._pw.shape[2] // 2 + 1]
        kernel = share("exchange-kernel", half.astype(np.finfo(self._values.dtype).dtype))
        energies, negligible = self._energy_by_distance(kernel), self._interaction.negligible / 2
        return kernel, *sparse.within_range(self._local.boxes, energies, negligible)

    def _spectrum(self) -> np.ndarray:
        local, values, total = self._local, self._values, np.zeros(self._pw.size)
        pattern = literal("pattern", sparse.Pattern(local.boxes, local.patches, self._range()[1]))
        dtype, own = np.finfo(values.dtype).dtype, spans(local.samples.chunks[1])
        parts = (blocks(local.samples), own, local.samples.shape[::-1], local.samples.dtype)
        samples = whole(evaluate(on_workers("sample", sparse.by_point, *parts)))
        shared = (local.vectors, EachBlock(range(values.npartitions)), pattern)
        size = 2 * local.samples.shape[1] * values.shape[1] * dtype.itemsize
        tiles = math.ceil(size / self._layout.chunk_bytes / values.npartitions)
        for points in np.array_split(np.argsort(local.boxes.of_points, kind="stable"), tiles):
            rest = (points, values, samples, self._orbitals.sources)
            both = (
                map_blocks("quasi-density", spectrum.vectors_of, *shared, points, rows=len(points)),
                map_blocks(
                    "quasi-density", spectrum.robust_holes, *shared, *rest, rows=len(points)
                ),
            )
            arguments = (*map(by_band, both), self._pw)
            total += evaluate(sum_blocks("exchange-stress", spectrum.summed_products, *arguments))
        return total

    def _energy_by_distance(self, kernel: Delayed) -> np.ndarray:
        samples, boxes, sources = self._local.samples, self._local.boxes, self._orbitals.sources
        own, chosen = spans(samples.chunks[1]), sparse.sampled_points(samples.shape[1])
        inside = [(samples, chosen[(x.start <= chosen) & (chosen < x.stop)] - x.start) for x in own]
        centres = defer("range", np.hstack, defer_each("range", sparse.columns, inside))
        rest = (EachBlock(own), centres, sources, literal("range", boxes), kernel)
        return evaluate(sum_blocks("range", sparse.energy_by_distance, samples, *rest))

    def _add_tile(
        self,
        total: Any,
        tile: list[np.ndarray],
        pattern: sparse.Pattern,
        kernel: Any,
        robust: bool,
        after: list[Delayed],
    ) -> tuple[da.Array, Delayed]:
        """`total` plus what the groups of a `tile` add to K psi; and their share of -M2.

        None of its work starts before the values `after` are there.
        """
        values, vectors, chunks = self._values, blocks(self._local.vectors), len(pattern.patches)
        reach, shared = self._reach, (literal("pattern", pattern), self._orbitals.sources)
        used = [reach.of_potentials(groups, pattern.in_range, robust) for groups in tile]
        everything = np.concatenate(tile)
        applied = [reach.of_chunk(n, everything, pattern.in_range) for n in range(chunks)]
        samples = self._samples_at([groups for _, groups in used], applied, after=after)
        calls = [
            (samples[n], *shared, groups, kernel, [vectors[x] for x in near], near, robust)
            for n, (groups, (near, _)) in enumerate(zip(tile, used, strict=True))
        ]
        solved = defer_each("poisson", sparse.potentials, calls)
        pieces = EachBlock(dealt("poisson", solved, range(chunks)) or [solved] * chunks)
        arguments = (EachBlock(samples), *shared, values, EachBlock(range(chunks)), pieces, total)
        return (
            map_blocks("exchange", sparse.add_exchange, *arguments),
            sum_calls("exchange", getitem, [(each, -1) for each in solved]),
        )

    def _samples_at(self, *needs: list[np.ndarray], after: list[Delayed]) -> list[Delayed]:
        """For each chunk, the samples of at least those groups that the n-th of any `needs` marks.

        The chunks of one worker share them.
        """
        samples, layout = self._local.samples, self._layout
        chunks, each, own = samples.npartitions, blocks(samples), spans(samples.chunks[1])
        copies = min(layout.lanes or 1, chunks) if layout.on_cluster else 1
        calls = []
        for copy in range(copies):
            groups = np.any([x for of_kind in needs for x in of_kind[copy::copies]], axis=0)
            marked = groups[self._local.boxes.of_points]
            near = [n for n in range(chunks) if marked[own[n]].any()]
            calls.append(([each[n] for n in near], [own[n] for n in near], samples.shape[::-1]))
        arguments = [(*x, samples.dtype, *after) for x in calls]
        joined = defer_each("sample", sparse.by_point, arguments)
        return [joined[n % copies] for n in range(chunks)]

    def _tiles(self, in_range: np.ndarray) -> list[list[np.ndarray]]:
        """The groups of each task, for each tile. A task's potentials are at most one chunk."""
        values, groups = self._values, np.unique(self._local.boxes.of_points)
        size = len(self._local.boxes.of_points) * values.shape[1] * in_range.mean()
        at_once = min(self._layout.lanes or self._layout.cores, values.npartitions)
        tiles = math.ceil(
            size * np.finfo(values.dtype).dtype.itemsize / self._layout.lane_bytes / at_once
        )
        counts = np.cumsum(np.bincount(self._local.boxes.of_points)[groups])
        edges = np.searchsorted(counts, np.linspace(0, counts[-1], tiles * at_once + 1)[1:-1])
        tasks = [each for each in np.split(groups, edges) if each.size]
        # The n-th task of every tile lies near the n-th chunk, whose samples it then shares.
        return [tasks[first::tiles] for first in range(min(tiles, len(tasks)))]

    def _solve(self, points: np.ndarray, layout: Layout) -> list[da.Array]:
        self._layout, geometry = layout, (points, self._pw.shape, self._pw.cell)
        self._local = fit_locally(self._pairs, *geometry)
        single = kernels.is_single(self._values.dtype)
        if single and self._local.amplification > isdf.SINGLE_PRECISION_LIMIT:
            self._values = evaluate(with_precision(self._values, single=False))
            self._local = fit_locally(replace(self._pairs, values=self._values), *geometry)
        self._reach = Reach(self._local.boxes, self._local.patches)
        return [self._local.samples]

    def _missed(self, products: da.Array, at_points: list[object]) -> da.Array:
        return from_grid(self._local.missed(products, at_points), self._pw, self._rows)


def _done(value: Any) -> int:
    """A mark that `value` was made, for other tasks to wait on without holding it."""
    return 0


def _diagonal(size: int, value: float) -> np.ndarray:
    return np.diag(np.full(size, value))
