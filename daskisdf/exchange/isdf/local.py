"""ISDF exchange at the Gamma point with local fits and a finite range, for large cells.

The interpolation points of one box of the grid are a group. A build first solves the Poisson
equations of each group, and keeps the potentials on the boxes within range. It then applies them
box by box.
"""

import math
from dataclasses import replace
from operator import getitem

import dask.array as da
import numpy as np

from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.exchange.isdf import sparse
from daskisdf.exchange.isdf.gamma import GammaFit, from_grid
from daskisdf.isdf import kernels as isdf
from daskisdf.isdf.local import fit_locally
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import with_precision
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import (
    EachBlock,
    blocks,
    defer,
    defer_each,
    literal,
    map_blocks,
    on_workers,
    sum_calls,
)
from daskisdf.parallel.layouts import Layout, dealt, spans, split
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
        local, values, orbitals = self._local, self._values, self._orbitals
        tiles = [whole(tile) for tile in self._samples]
        samples = on_workers("sample", sparse.by_point, tiles, values.dtype)
        half = self._interaction.on_box(np.zeros(3))[..., : self._pw.shape[2] // 2 + 1]
        kernel = share("exchange-kernel", half)
        arguments = (samples, orbitals.sources, local.boxes, kernel)
        samples, energies = evaluate(samples, defer("range", sparse.energy_by_distance, *arguments))
        in_range, beyond = sparse.within_range(
            local.boxes, energies, self._interaction.negligible / 2
        )
        shared = (
            blocks(samples)[0],
            literal("range", sparse.Pattern(local.boxes, local.patches, in_range)),
            orbitals.sources,
        )
        total, matrices, chunks = None, [], range(values.npartitions)
        for tile in self._tiles(in_range):
            calls = [(*shared, groups, kernel, blocks(local.vectors), robust) for groups in tile]
            solved = defer_each("poisson", sparse.potentials, calls)
            pieces = EachBlock(dealt("poisson", solved, chunks) or [solved] * len(chunks))
            rest = (values, EachBlock(chunks), pieces, total)
            total = map_blocks("exchange", sparse.add_exchange, *shared, *rest)
            share_of_tile = sum_calls("exchange", getitem, [(each, -1) for each in solved])
            total, matrix = evaluate(total, share_of_tile if robust else 0)
            matrices.append(matrix)
        assert total is not None
        k_psi = self._in_plane_waves(
            map_blocks("exchange", sparse.in_grid_order, total, EachBlock(local.patches))
        )
        # What lies beyond the range lowers all the bands about alike.
        shift = 2 * beyond / orbitals.sources.sum() * np.eye(orbitals.bands)
        twice = kernels.hermitian_part(np.sum(matrices, axis=0)) + shift if robust else None
        return [k_psi if twice is None else self._robust(k_psi, twice)]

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
        return [tasks[span] for span in spans(split(len(tasks), tiles))]

    def _solve(self, points: np.ndarray, layout: Layout) -> list[da.Array]:
        self._layout, geometry = layout, (points, self._pw.shape, self._pw.cell, layout)
        self._local = fit_locally(self._pairs, *geometry)
        single = kernels.is_single(self._values.dtype)
        if single and self._local.amplification > isdf.SINGLE_PRECISION_LIMIT:
            self._values = evaluate(with_precision(self._values, single=False))
            self._local = fit_locally(replace(self._pairs, values=self._values), *geometry)
        return self._local.samples

    def _missed(self, products: da.Array, at_points: list[object]) -> da.Array:
        return from_grid(self._local.missed(products, at_points), self._pw, self._rows)
