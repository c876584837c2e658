"""ISDF exchange for one spin at the Gamma point (arXiv:2208.07731, eqs. 23 and 24).

Theta is kept in the plane waves of the pair densities, which are half as many as grid points.
A^-1 acts on the points and the transform on the grid, so the solve is done there too.
"""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.probes import probe_coefficients, probe_products
from daskisdf.exchange.stress import stress_of
from daskisdf.isdf import kernels as isdf
from daskisdf.isdf.fit import factorize
from daskisdf.isdf.pairs import Pairs
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import add_combination, overlap, with_precision
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import (
    EachBlock,
    add,
    add_singles,
    blocks,
    defer,
    map_blocks,
    sum_blocks,
)
from daskisdf.parallel.layouts import Layout, by_band, by_row, spans, split
from daskisdf.parallel.tiled import whole


class GammaFit:
    """The fit of one spin's pairs at given points, and what follows from it."""

    def __init__(
        self,
        by_kpoint: Sequence[Orbitals],
        pairs: Pairs,
        points: np.ndarray,
        interaction: Interaction,
        layout: Layout,
    ) -> None:
        (self._orbitals,), self._pw = by_kpoint, interaction.pairs
        self._interaction, self._kernel = interaction, interaction.on_waves()
        self._pairs, self._values = pairs, pairs.values
        self._rows = split(self._pw.size, self._values.npartitions)
        self._samples = self._solve(points, layout)

    @staticmethod
    def parts_of(orbitals: Orbitals, points: int, layout: Layout) -> int:
        """Into how many chunks a grid of so many `points` is cut."""
        widest = max(orbitals.bands, *layout.tiles(10 * orbitals.bands))
        return layout.parts(widest * points, orbitals.coefficients.dtype.itemsize)

    @classmethod
    def pairs_of(
        cls, by_kpoint: Sequence[Orbitals], interaction: Interaction, layout: Layout
    ) -> Pairs:
        """Each occupied orbital with every band: those left out would get wrong eigenvalues."""
        (orbitals,) = by_kpoint
        pw = orbitals.plane_waves.on_grid(interaction.pairs.shape)
        parts = cls.parts_of(orbitals, pw.points, layout)
        values = _to_grid(orbitals.coefficients, pw, split(pw.points, parts))
        return Pairs(evaluate(values), abs(orbitals.sources), np.ones(orbitals.bands), real=True)

    def apply(self, robust: bool = True) -> list[da.Array]:
        values, total = self._values, None
        for tile, samples in enumerate(self._samples):
            arguments = (values, self._potentials(tile), whole(samples), self._orbitals.sources)
            total = evaluate(map_blocks("exchange", _add_exchange, *arguments, total))
        k_psi = self._in_plane_waves(total)
        return [evaluate(self._robust(k_psi, self._doubly_fitted()) if robust else k_psi)]

    def stress(self) -> np.ndarray:
        spectrum = self._orbitals.weight / 2 * self._spectrum()
        return stress_of(self._interaction, lambda kernel: -kernel.on_waves() @ spectrum)

    def residuals(self, probes: int, seed: int) -> np.ndarray:
        """Each probe's estimate of 1/2 sum f_i f_j (r_ij|v|r_ij); r is what the fit misses."""
        coefficients = probe_coefficients(self._orbitals, probes, seed)
        rows = probes if self._orbitals.plane_waves.real else 2 * probes
        dtype = np.finfo(self._values.dtype).dtype
        products = map_blocks(
            "probes", _products, self._values, coefficients, rows=rows, dtype=dtype
        )
        at_points: list[object] = [
            block
            for samples in self._samples
            for block in blocks(map_blocks("probes", _products, samples, coefficients, rows=rows))
        ]
        missed = self._missed(products, at_points)
        energies = evaluate(sum_blocks("probes", kernels.weighted_norms, missed, self._kernels()))
        return self._orbitals.weight / 2 * energies.reshape(-1, probes).sum(axis=0)

    def _spectrum(self) -> np.ndarray:
        """sum_ij f_i f_j |rho_ij|^2 for each coefficient, to second order in what the fit misses.

        That is sum_mu Theta_mu (2 Z_mu - sum_nu Z_mu(r_nu) Theta_nu), with Z_mu = |P(r, mu)|^2.
        """
        total, sources = np.zeros(self._pw.size), self._orbitals.sources
        samples, dtype = [whole(x) for x in self._samples], np.finfo(self._values.dtype).dtype
        for n, tile in enumerate(self._samples):
            arguments = (self._values, samples[n], sources)
            holes = map_blocks(
                "quasi-density", isdf.hole, *arguments, rows=tile.shape[1], dtype=dtype
            )
            rest = (from_grid(holes, self._pw, self._rows), self._vectors, samples, sources, n)
            parts = map_blocks("exchange-stress", _tile_spectrum, *rest, rows=1)
            total += np.hstack(evaluate(blocks(parts)))[0]
        return total

    def _in_plane_waves(self, values: Any) -> da.Array:
        orbitals = self._orbitals
        k_psi = from_grid(
            values, orbitals.plane_waves.on_grid(self._pw.shape), orbitals.basis.chunks
        )
        return with_precision(k_psi, kernels.is_single(orbitals.coefficients.dtype))

    def _robust(self, k_psi: da.Array, less: Delayed) -> da.Array:
        """`k_psi` with the matrix M + M^H - M2 between the orbitals, where `less` is -M2.

        M has one pair density fitted, and M2 both. M alone errs to first order in the fit's
        residual, which spoils the eigenvalues, and with empty bands the forces.
        """
        psi = self._orbitals.coefficients
        adding = add_singles if kernels.is_single(psi.dtype) else add
        return add_combination(k_psi, psi, defer("overlap", adding, overlap(k_psi, psi), less))

    def _doubly_fitted(self) -> Delayed:
        """-<psi|K|psi> with both pair densities fitted."""
        samples = [whole(tile) for tile in self._samples]
        rows = [
            sum_blocks(
                "fitted-exchange",
                _tile_row_matrix,
                self._vectors[:count],
                samples[:count],
                self._orbitals.sources,
                self._kernels(),
            )
            for count in range(1, len(samples) + 1)
        ]
        return defer("fitted-exchange", add, *rows)

    def _solve(self, points: np.ndarray, layout: Layout) -> list[da.Array]:
        """Find Theta, and return the tiles of samples that go with it."""
        fit = factorize(self._pairs, points, layout)
        if fit.amplification > isdf.SINGLE_PRECISION_LIMIT:
            self._values = evaluate(with_precision(self._values, single=False))
        sides = [
            evaluate(from_grid(fit.overlaps(tile, self._values), self._pw, self._rows))
            for tile in range(len(fit.samples))
        ]
        self._vectors: list[da.Array] = evaluate(fit.solve(sides))
        return fit.samples

    def _potentials(self, tile: int) -> da.Array:
        kernel = share("exchange-kernel", self._kernel)
        arguments = (by_band(self._vectors[tile]), kernel, self._pw)
        potentials = map_blocks("poisson", _poisson, *arguments, columns=self._pw.points)
        return by_row(potentials, self._values.chunks[1])

    def _missed(self, products: da.Array, at_points: list[object]) -> da.Array:
        """What the fit misses of functions on the grid, on the pw."""
        coefficients = from_grid(products, self._pw, self._rows)
        return map_blocks("probes", _less_fit, coefficients, self._vectors, at_points)

    def _kernels(self) -> EachBlock:
        return EachBlock(self._kernel[span] for span in spans(self._rows))


def _to_grid(coefficients: da.Array, pw: PlaneWaves, rows: tuple[int, ...]) -> da.Array:
    coefficients = by_band(coefficients, len(rows))
    return by_row(map_blocks("fft", PlaneWaves.to_grid, pw, coefficients, columns=pw.points), rows)


def from_grid(values: da.Array, pw: PlaneWaves, rows: tuple[int, ...]) -> da.Array:
    coefficients = map_blocks("fft", PlaneWaves.from_grid, pw, by_band(values), columns=pw.size)
    return by_row(coefficients, rows)


def _poisson(vectors: np.ndarray, kernel: np.ndarray, pw: PlaneWaves) -> np.ndarray:
    return pw.to_grid(vectors * kernels.matched(kernel, vectors))


def _add_exchange(
    values: np.ndarray,
    potentials: np.ndarray,
    samples: np.ndarray,
    occupations: np.ndarray,
    total: np.ndarray | None,
) -> np.ndarray:
    """(K psi_j)(r) = -sum_mu P(r, mu) V_mu(r) psi_j(r_mu), added to `total`."""
    weighted = isdf.quasi_density(values, samples, occupations)
    weighted *= potentials
    k_psi = kernels.matched(-samples, values) @ weighted
    return k_psi if total is None else np.add(k_psi, total, out=k_psi)


def _products(values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return probe_products(kernels.combine([values], coefficients))


def _less_fit(
    products: np.ndarray, vectors: list[np.ndarray], at_points: list[np.ndarray]
) -> np.ndarray:
    return products - kernels.combine(vectors, np.concatenate(at_points, axis=1).T)


def _tile_spectrum(
    holes: np.ndarray,
    vectors: list[np.ndarray],
    samples: list[np.ndarray],
    occupations: np.ndarray,
    tile: int,
) -> np.ndarray:
    at_points = np.hstack([isdf.hole(each, samples[tile], occupations) for each in samples])
    partners = 2 * holes - kernels.combine(vectors, at_points.T)
    return (vectors[tile] * partners).sum(axis=0, dtype=float, keepdims=True)


def _tile_row_matrix(
    vectors: list[np.ndarray],
    samples: list[np.ndarray],
    occupations: np.ndarray,
    kernel: np.ndarray,
) -> np.ndarray:
    """sum conj(psi_i(nu)) P(nu, mu) (Theta_nu|v|Theta_mu) psi_j(mu), over the last row of tiles
    and its mirror image.
    """
    potentials, total = kernels.widened(vectors[-1]) * kernel, 0
    for count, (tile, at_points) in enumerate(zip(vectors, samples, strict=True), 1):
        between = isdf.quasi_density(at_points, samples[-1], occupations)
        between *= potentials @ kernels.widened(tile).T
        share_of_row = 0.5 if count == len(vectors) else 1.0
        total += share_of_row * (at_points.conj() @ between.T)
    matrix = total @ samples[-1].T
    return matrix + matrix.conj().T
