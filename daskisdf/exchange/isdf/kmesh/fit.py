"""ISDF exchange for one spin on a mesh of k-points (arXiv:2207.04636).

One set of points and one real Theta fit the periodic parts of the pairs of all k and k'. The sum
over k' is then a convolution, and a build costs in proportion to the number of k-points.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.exchange.isdf.kmesh import kernels, sampling
from daskisdf.exchange.isdf.kmesh.bloch import Stacking
from daskisdf.exchange.isdf.kmesh.robust import corrected, matrices, projected
from daskisdf.exchange.isdf.kmesh.transfers import transfers_of
from daskisdf.exchange.isdf.kmesh.unfolding import whole_vectors
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.probes import probe_coefficients
from daskisdf.isdf.fit import Fit
from daskisdf.isdf.kernels import SINGLE_PRECISION_LIMIT, balancing
from daskisdf.isdf.pairs import Pairs, sample
from daskisdf.parallel import tiled
from daskisdf.parallel.algebra import with_precision
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import (
    EachBlock,
    Kernel,
    add,
    assemble,
    blocks,
    defer,
    map_blocks,
    sum_blocks,
)
from daskisdf.parallel.layouts import Layout, by_band, by_row, spans, split

_DRAWS_AT_ONCE = 128


def points_factor(kpoints: int) -> float:
    """The points of a mesh over those of the Gamma point, so that a rank fits both about alike."""
    return min(kpoints ** (1 / 3), 2.0)


@dataclass(frozen=True, eq=False)
class MeshPairs(Pairs):
    """`values` are `stacked` Bloch functions at the irreducible k-points of `interaction`."""

    interaction: Interaction

    @property
    def distinct(self) -> int:
        mesh = self.interaction.mesh
        return round(4 * super().distinct * (len(mesh.halved.kpoints) / len(mesh.kpoints)) ** 2)

    @property
    def mean_size(self) -> float:
        return points_factor(self.interaction.mesh.size) * super().mean_size

    def _on_grid(self, label: str, kernel: Kernel, *arguments: object) -> np.ndarray:
        grid = self.interaction.grid
        return grid.averaged(super()._on_grid(label, kernel, *arguments)[grid.places])


class MeshFit:
    """The fit of the pairs of one spin's orbitals at points that are whole orbits."""

    def __init__(
        self,
        by_kpoint: Sequence[Orbitals],
        pairs: Pairs,
        points: np.ndarray,
        interaction: Interaction,
        layout: Layout,
    ) -> None:
        self._by_kpoint, self._interaction, self._layout = by_kpoint, interaction, layout
        mesh, grid = interaction.mesh, interaction.grid
        sources = np.array([by_kpoint[k].sources for k in mesh.images(mesh.halved.kpoints).sources])
        right = mesh.halved.weights.repeat(by_kpoint[0].bands)
        weights = kernels.Weights(interaction, abs(sources).ravel() * right, right)
        self._sources = kernels.Weights(interaction, sources.ravel() * right, right)
        points = grid.order[np.sort(grid.places[points])]
        self._tiles = [points[x] for x in spans(grid.lengths(points, layout.tiles(len(points))))]
        fit = _factorize(pairs, self._tiles, weights)
        self._samples, self._values, self._parts = (
            fit.samples,
            pairs.values,
            _parts(by_kpoint, interaction, layout),
        )
        if fit.amplification > SINGLE_PRECISION_LIMIT:
            self._values = evaluate(with_precision(pairs.values, single=False))
        self._where = EachBlock(grid.order[span] for span in spans(pairs.values.chunks[1]))
        self._vectors: list[da.Array] = evaluate(self._solve(fit, weights))

    @staticmethod
    def pairs_of(by_kpoint: Sequence[Orbitals], interaction: Interaction, layout: Layout) -> Pairs:
        """Each occupied orbital with every band of every k-point."""
        weights = interaction.mesh.weights[:, None]
        left = weights * np.abs([each.sources for each in by_kpoint])
        right = weights * np.ones(by_kpoint[0].bands)
        stacking = Stacking(by_kpoint, interaction.grid, _parts(by_kpoint, interaction, layout))
        values = evaluate(stacking.stacked())
        return MeshPairs(values, left.ravel(), right.ravel(), True, interaction)

    def apply(self, robust: bool = True) -> list[da.Array]:
        """K times the orbitals of each k-point, with a second-order error between the orbitals."""
        values = self._values
        on_grid: Any = None
        at_points: list[da.Array | None] = [None] * len(self._tiles)
        transfers = len(transfers_of(self._interaction).vectors)
        for vectors, samples, points in self._batches(transfers):
            cuts, first = vectors.chunks[0], points[self._interaction.grid.orbits(points).wedge]
            arguments = [(vectors, first[span], self._interaction) for span in spans(cuts)]
            chunks = (tuple(transfers * cut for cut in cuts), vectors.chunks[1])
            fields = assemble("poisson", kernels.potentials, arguments, chunks, values.dtype)
            fields = by_row(fields, values.chunks[1])
            inputs = (values, self._where, fields, samples, points, self._sources, on_grid)
            on_grid = map_blocks("exchange", kernels.add_exchange, *inputs)
            for n, tile in enumerate(self._tiles * robust):
                means = sum_blocks("exchange", projected, fields, self._vectors[n])
                small = (
                    self._samples[n],
                    tile,
                    means,
                    samples,
                    points,
                    self._sources,
                    at_points[n],
                )
                at_points[n] = map_blocks("exchange", kernels.add_exchange, *small)
            on_grid, at_points = evaluate(on_grid, at_points)
        stacking = Stacking(self._by_kpoint, self._interaction.grid, self._parts)
        return evaluate(stacking.unstacked(self._robust(on_grid, at_points) if robust else on_grid))

    def residuals(self, probes: int, seed: int) -> np.ndarray:
        """Estimates of 1/2 sum f_i f_j (r_ij|v|r_ij), one a probe; r is what the fit misses."""
        draws, mixtures = sampling.draw_pairs(self._interaction, probes, seed)
        columns = [
            probe_coefficients(each, mixtures, seed)
            if each.occupations.any()
            else np.zeros((each.bands, 2 * mixtures))
            for each in self._by_kpoint
        ]
        coefficients = share("probes", np.array(evaluate(columns)))
        count = len(draws.transfers)
        batches = spans(split(count, math.ceil(count / _DRAWS_AT_ONCE)))
        energies = np.concatenate([self._probe(coefficients, draws[span]) for span in batches])
        scale = self._interaction.q_mesh.size * sum(each.weight for each in self._by_kpoint) / 2
        return scale * energies.reshape(probes, -1).mean(axis=1)

    def _solve(self, fit: Fit, weights: kernels.Weights) -> list[da.Array]:
        """The tiles of Theta, which is fitted on the wedge alone."""
        values, grid, wheres = self._values, self._interaction.grid, self._where.values
        dtype, wedges = (
            np.finfo(values.dtype).dtype,
            tuple(len(grid.orbits(x).wedge) for x in wheres),
        )
        sides = [
            assemble(
                "quasi-density",
                kernels.pair_overlaps,
                [(values, where, tiled.whole(samples), tile, weights) for where in wheres],
                ((len(tile),), wedges),
                dtype,
            )
            for samples, tile in zip(self._samples, self._tiles, strict=True)
        ]
        if len(grid.group) == 1:
            return fit.solve(sides)
        return [
            assemble(
                "solve",
                whole_vectors,
                [(vectors, where, tile, self._interaction) for where in wheres],
                ((len(tile),), values.chunks[1]),
                dtype,
            )
            for vectors, tile in zip(fit.solve(sides), self._tiles, strict=True)
        ]

    def _robust(self, on_grid: Any, at_points: list[Any]) -> da.Array:
        count, values = len(self._by_kpoint), self._values
        once = sum_blocks("overlap", matrices, values, on_grid, count)
        tiles = [(*each, count) for each in zip(self._samples, at_points, strict=True)]
        twice = defer("overlap", add, *(defer("overlap", matrices, *each) for each in tiles))
        return map_blocks("exchange", corrected, on_grid, values, once, twice, values.shape[1])

    def _batches(self, transfers: int) -> Iterator[tuple[da.Array, Delayed, np.ndarray]]:
        """Theta by band at the first of each orbit, and the orbits' samples and points.

        There are as many at once as the potentials allow.
        """
        values, grid = self._values, self._interaction.grid
        size = transfers * values.shape[1] * values.dtype.itemsize
        most = max(1, int(self._layout.chunk_bytes / (2 * size))) * values.npartitions
        for vectors, samples, points in zip(self._vectors, self._samples, self._tiles, strict=True):
            firsts = grid.orbits(points).wedge
            edges = [*firsts, len(points)]
            for orbits in spans(split(len(firsts), math.ceil(len(firsts) / most))):
                span, rows = slice(edges[orbits.start], edges[orbits.stop]), firsts[orbits]
                some = map_blocks("exchange", getitem, vectors, rows, rows=len(rows))
                at_points = defer("sample", getitem, tiled.whole(samples), (slice(None), span))
                yield by_band(some), at_points, points[span]

    def _probe(self, coefficients: Delayed, draws: sampling.Draws) -> np.ndarray:
        shared = (coefficients, draws, self._interaction)
        arguments = (self._values, self._where, *shared)
        products = map_blocks(
            "probes", sampling.probe_products, *arguments, rows=len(draws.transfers)
        )
        at_points = [
            defer("probes", sampling.probe_products, tiled.whole(samples), tile, *shared)
            for samples, tile in zip(self._samples, self._tiles, strict=True)
        ]
        missed = by_band(
            map_blocks("probes", sampling.unfitted, products, self._vectors, at_points)
        )
        energies = [
            defer("probes", sampling.residual_energies, block, draws.transfers[span], shared[-1])
            for block, span in zip(blocks(missed), spans(missed.chunks[0]), strict=True)
        ]
        return np.concatenate(evaluate(energies))


def _parts(by_kpoint: Sequence[Orbitals], interaction: Interaction, layout: Layout) -> int:
    bands, itemsize = by_kpoint[0].bands, by_kpoint[0].coefficients.dtype.itemsize
    widest = max(len(by_kpoint) * bands, *layout.tiles(30 * bands))
    return layout.parts(widest * interaction.pairs.points, itemsize)


def _factorize(pairs: Pairs, tiles: list[np.ndarray], weights: kernels.Weights) -> Fit:
    norms = pairs.norms()
    balance = [balancing(norms[tile]) for tile in tiles]
    samples = [
        sample(pairs.values, weights.interaction.grid.places[tile], np.sqrt(factor))
        for tile, factor in zip(tiles, balance, strict=True)
    ]

    def gram(i: int, j: int) -> da.Array:
        arguments = (samples[j], tiles[j], samples[i], tiles[i], weights)
        chunks = ((len(tiles[i]),), (len(tiles[j]),))
        return assemble("quasi-density", kernels.gram_tile, [arguments], chunks, float)

    factor = tiled.cholesky([[gram(i, j) for j in range(i + 1)] for i in range(len(tiles))])
    sizes = [defer("cholesky", np.linalg.norm, tiled.whole(row[-1])) for row in factor]
    samples, factor, sizes = evaluate(samples, factor, sizes)
    amplification = np.linalg.norm(sizes) / math.sqrt(sum(map(len, tiles)))
    return Fit(pairs, samples, balance, factor, float(amplification))
