"""ISDF exchange for one spin on a mesh of k-points (arXiv:2207.04636).

One set of points and one real Theta fit the periodic parts of the pairs of all k and k'. The sum
over k' is then a convolution, and a build costs in proportion to the number of k-points.
"""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.exchange.build import exchange_energy
from daskisdf.exchange.isdf.kmesh import kernels, sampling
from daskisdf.exchange.isdf.kmesh.pairs import mesh_pairs, stacking_of
from daskisdf.exchange.isdf.kmesh.robust import corrected, matrices, projected
from daskisdf.exchange.isdf.kmesh.transfers import transfers_of
from daskisdf.exchange.isdf.kmesh.unfolding import unfolded_fields, whole_vectors
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.probes import probe_coefficients
from daskisdf.exchange.stress import stress_of
from daskisdf.isdf.fit import Fit
from daskisdf.isdf.kernels import SINGLE_PRECISION_LIMIT, balancing
from daskisdf.isdf.pairs import Pairs, sample
from daskisdf.parallel import tiled
from daskisdf.parallel.algebra import with_precision
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import (
    EachBlock,
    add,
    assemble,
    blocks,
    defer,
    map_blocks,
    sum_blocks,
)
from daskisdf.parallel.kernels import is_single
from daskisdf.parallel.layouts import Layout, by_band, by_row, spans, split

_DRAWS_AT_ONCE = 128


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
        self._interaction, self._layout, grid = interaction, layout, interaction.grid
        points = grid.order[np.sort(grid.places[points])]
        self._tiles = [points[x] for x in spans(grid.lengths(points, layout.tiles(len(points))))]
        norms = pairs.norms()
        self._balance = [balancing(norms[tile]) for tile in self._tiles]
        self._wheres = [grid.order[span] for span in spans(pairs.values.chunks[1])]
        self._wedges = tuple(len(grid.orbits(where).wedge) for where in self._wheres)
        self._single = is_single(pairs.values.dtype)
        self._kept: dict[tuple[int, int], tuple[da.Array, list[da.Array]]] = {}
        self.take(by_kpoint, pairs)
        weights = replace(self._sources, left=abs(self._sources.left))
        fit = self._factorize(pairs, weights)
        if fit.amplification > SINGLE_PRECISION_LIMIT:
            self._values, self._single = evaluate(with_precision(pairs.values, False)), False
        self._vectors: list[da.Array] = evaluate(self._solve(fit, weights))

    @staticmethod
    def pairs_of(by_kpoint: Sequence[Orbitals], interaction: Interaction, layout: Layout) -> Pairs:
        return mesh_pairs(by_kpoint, interaction, layout)

    def take(self, by_kpoint: Sequence[Orbitals], pairs: Pairs) -> None:
        """Interpolate the pairs of these orbitals, which may be later ones than were fitted."""
        mesh, places = self._interaction.mesh, self._interaction.grid.places
        sources = [by_kpoint[k].sources for k in mesh.images(mesh.halved.kpoints).sources]
        right = mesh.halved.weights.repeat(by_kpoint[0].bands)
        self._sources = kernels.Weights(self._interaction, np.ravel(sources) * right, right)
        tiles = zip(self._tiles, self._balance, strict=True)
        samples = [sample(pairs.values, places[tile], np.sqrt(factor)) for tile, factor in tiles]
        self._values, self._samples = evaluate(with_precision(pairs.values, self._single), samples)
        self._by_kpoint = by_kpoint

    def release(self) -> None:
        """Free the orbitals, until the next are taken."""
        del self._values, self._samples, self._by_kpoint

    def apply(self, robust: bool = True) -> list[da.Array]:
        """K times the orbitals of each k-point, with a second-order error between the orbitals."""
        values, interaction, where = self._values, self._interaction, EachBlock(self._wheres)
        on_grid: Any = None
        at_points: list[da.Array | None] = [None] * len(self._tiles)
        size = len(transfers_of(interaction).ties) * sum(self._wedges) * values.dtype.itemsize
        keep = size * sum(map(len, self._tiles)) < self._layout.chunk_bytes
        for tile, span in self._batches():
            fields, means = self._kept.get((tile, span.start)) or self._potentials(tile, span)
            samples = defer(
                "sample", getitem, tiled.whole(self._samples[tile]), (slice(None), span)
            )
            sources = (samples, self._tiles[tile][span], self._sources)
            on_grid = map_blocks(
                "exchange", kernels.add_exchange, values, where, fields, *sources, on_grid
            )
            for n, points in enumerate(self._tiles * robust):
                small = (self._samples[n], points, means[n], *sources, at_points[n])
                at_points[n] = map_blocks("exchange", kernels.add_exchange, *small)
            kept = {(tile, span.start): (fields, means)} if keep and robust else {}
            on_grid, at_points, held = evaluate(on_grid, at_points, list(kept.values()))
            self._kept.update(zip(kept, held, strict=True))
        stacking = stacking_of(self._by_kpoint, interaction, self._layout)
        return evaluate(stacking.unstacked(self._robust(on_grid, at_points) if robust else on_grid))

    def stress(self) -> np.ndarray:
        """Each strain that keeps the group costs a build."""

        def energy(kernel: Interaction) -> float:
            fit = copy(self)
            fit._interaction, fit._kept = kernel, {}
            return exchange_energy(self._by_kpoint, fit.apply())

        return stress_of(self._interaction, energy)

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

    def _factorize(self, pairs: Pairs, weights: kernels.Weights) -> Fit:
        samples, tiles = self._samples, self._tiles

        def gram(i: int, j: int) -> da.Array:
            parts = self._interaction.grid.lengths(
                tiles[i], split(len(tiles[i]), self._layout.cores // len(tiles))
            )
            rows = [
                (defer("sample", getitem, tiled.whole(samples[i]), (slice(None), x)), tiles[i][x])
                for x in spans(parts)
            ]
            pieces = [
                defer(
                    "quasi-density",
                    kernels.gram_tile,
                    tiled.whole(samples[j]),
                    tiles[j],
                    *x,
                    weights,
                )
                for x in rows
            ]
            chunks = ((len(tiles[i]),), (len(tiles[j]),))
            return assemble("quasi-density", np.concatenate, [(pieces,)], chunks, float)

        factor = tiled.cholesky([[gram(i, j) for j in range(i + 1)] for i in range(len(tiles))])
        sizes = [defer("cholesky", np.linalg.norm, tiled.whole(row[-1])) for row in factor]
        factor, sizes = evaluate(factor, sizes)
        amplification = np.linalg.norm(sizes) / math.sqrt(sum(map(len, tiles)))
        return Fit(pairs, samples, self._balance, factor, float(amplification))

    def _solve(self, fit: Fit, weights: kernels.Weights) -> list[da.Array]:
        """The tiles of Theta, which is fitted on the wedge alone."""
        values, grid, wheres, wedges = (
            self._values,
            self._interaction.grid,
            self._wheres,
            self._wedges,
        )
        dtype = np.finfo(values.dtype).dtype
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

    def _batches(self) -> Iterator[tuple[int, slice]]:
        """A tile and some of its orbits: as many at once as their potentials allow."""
        values, transfers = self._values, len(transfers_of(self._interaction).vectors)
        kpoints = len(self._interaction.mesh.halved.kpoints)
        size = max(transfers, kpoints) * values.shape[1] * values.dtype.itemsize
        most = max(1, int(self._layout.chunk_bytes / (2 * size))) * values.npartitions
        for tile, points in enumerate(self._tiles):
            edges = [*self._interaction.grid.orbits(points).wedge.tolist(), len(points)]
            for orbits in spans(split(len(edges) - 1, math.ceil((len(edges) - 1) / most))):
                yield tile, slice(edges[orbits.start], edges[orbits.stop])

    def _potentials(self, tile: int, span: slice) -> tuple[da.Array, list[da.Array]]:
        """Those of a batch's points at the wedge, and projected on each tile of Theta.

        Only the first point of each orbit has a Poisson solve.
        """
        interaction, points, dtype = self._interaction, self._tiles[tile][span], self._values.dtype
        transfers, orbits = transfers_of(interaction), interaction.grid.orbits
        firsts = orbits(points).wedge
        vectors = by_band(
            map_blocks(
                "poisson", getitem, self._vectors[tile], span.start + firsts, rows=len(firsts)
            )
        )
        arguments = [(vectors, points[firsts[x]], interaction) for x in spans(vectors.chunks[0])]
        chunks = (tuple(len(transfers.vectors) * x for x in vectors.chunks[0]), vectors.chunks[1])
        solved = assemble("poisson", kernels.potentials, arguments, chunks, dtype)
        solved = by_row(solved, self._values.chunks[1])

        def unfolded(source: Any, wheres: list[np.ndarray]) -> da.Array:
            calls = [(source, where, points, interaction) for where in wheres]
            wedges = tuple(len(orbits(where).wedge) for where in wheres)
            return assemble(
                "poisson",
                unfolded_fields,
                calls,
                ((len(points) * len(transfers.ties),), wedges),
                dtype,
            )

        means = (sum_blocks("exchange", projected, solved, each) for each in self._vectors)
        return unfolded(solved, self._wheres), [
            unfolded(x, [y]) for x, y in zip(means, self._tiles, strict=True)
        ]

    def _probe(self, coefficients: Delayed, draws: sampling.Draws) -> np.ndarray:
        shared = (coefficients, draws, self._interaction)
        arguments = (self._values, EachBlock(self._wheres), *shared)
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
