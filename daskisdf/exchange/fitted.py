"""ISDF exchange for one spin at the Gamma point (arXiv:2208.07731, eqs. 23 and 24).

Theta is kept on the sphere of the pair densities, which has half as many numbers as their grid.
A^-1 acts on the points and the transform on the grid, so the solve is done there too.
"""

from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis import fourier
from daskisdf.basis.sphere import Sphere
from daskisdf.basis.state import Channel
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.pairwise import NEGLIGIBLE_OCCUPATION
from daskisdf.exchange.probes import probe_coefficients, probe_products
from daskisdf.isdf import kernels as isdf
from daskisdf.isdf.fit import factorize
from daskisdf.isdf.pairs import Pairs
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import overlap, with_precision
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import EachBlock, add, defer, map_blocks, sum_blocks
from daskisdf.parallel.layouts import Layout, by_band, by_row, spans, split
from daskisdf.parallel.tiled import whole

# Beyond this magnification of rounding errors, the fit is done in double precision.
SINGLE_PRECISION_LIMIT = 300


class GammaFit:
    """The fit of one channel's pairs at given points, and what follows from it."""

    def __init__(
        self,
        channels: Sequence[Channel],
        pairs: Pairs,
        points: np.ndarray,
        interaction: Interaction,
        layout: Layout,
    ) -> None:
        (self._channel,), self._sphere = channels, interaction.pairs
        self._interaction, self._kernel = interaction, interaction.on_sphere()
        self._pairs, self._values = pairs, pairs.values
        self._rows = split(self._sphere.size, self._values.npartitions)
        self._samples = self._solve(points, layout)

    @staticmethod
    def pairs_of(channels: Sequence[Channel], interaction: Interaction, layout: Layout) -> Pairs:
        """Each occupied orbital with every band: empty bands left out of a fit get wrong levels."""
        (channel,) = channels
        sphere = channel.slot.sphere.on_grid(interaction.pairs.shape)
        widest = max(channel.bands, *layout.tiles(10 * channel.bands))
        parts = layout.parts(widest * sphere.points, channel.orbitals.dtype.itemsize)
        values = _to_grid(channel.orbitals, sphere, split(sphere.points, parts))
        occupations = np.where(channel.occupations > NEGLIGIBLE_OCCUPATION, channel.occupations, 0)
        return Pairs(evaluate(values), occupations, np.ones(channel.bands), real=True)

    def apply(self) -> list[da.Array]:
        """K times the orbitals, and between them the robust matrix M + M^H - M2.

        M has one pair density fitted and M2 both. M alone errs to first order in the fit's
        residual, which spoils the levels, and with empty bands the forces.
        """
        orbitals, applied = self._channel.orbitals, self._singly_fitted()
        change = defer("overlap", np.subtract, overlap(applied, orbitals), self._doubly_fitted())
        return [evaluate(map_blocks("exchange", _add_mixture, applied, orbitals, change))]

    def residuals(self, probes: int, seed: int) -> np.ndarray:
        """Each probe's estimate of 1/2 sum f_i f_j (r_ij|v|r_ij); r is what the fit misses."""
        coefficients = probe_coefficients(self._channel, probes, seed)
        rows = probes if self._channel.slot.sphere.real else 2 * probes
        dtype = np.finfo(self._values.dtype).dtype
        products = map_blocks(
            "probes", _products, self._values, coefficients, rows=rows, dtype=dtype
        )
        at_points: list[object] = [
            whole(map_blocks("probes", _products, samples, coefficients, rows=rows, dtype=float))
            for samples in self._samples
        ]
        missed = self._missed(products, at_points)
        energies = evaluate(sum_blocks("probes", kernels.weighted_norms, missed, self._kernels()))
        return self._channel.slot.weight / 2 * energies.reshape(-1, probes).sum(axis=0)

    def doubly_fitted_energy(self) -> float | None:
        """Not needed, as the energy of `apply` is the robust one already."""
        return None

    def _singly_fitted(self) -> da.Array:
        """K times the orbitals, with the pair density under the integral fitted."""
        values, slot, total = self._values, self._channel.slot, None
        for tile, samples in enumerate(self._samples):
            arguments = (values, self._potentials(tile), whole(samples), self._pairs.left, total)
            total = evaluate(map_blocks("exchange", _add_exchange, *arguments))
        assert total is not None
        applied = on_sphere(total, slot.sphere.on_grid(self._sphere.shape), slot.rows)
        return evaluate(with_precision(applied, kernels.is_single(self._channel.orbitals.dtype)))

    def _doubly_fitted(self) -> Delayed:
        """<psi|K|psi> with both pair densities fitted."""
        samples = [whole(tile) for tile in self._samples]
        rows = [
            sum_blocks(
                "fitted-exchange",
                _tile_row_matrix,
                self._vectors[:count],
                samples[:count],
                self._pairs.left,
                self._kernels(),
            )
            for count in range(1, len(samples) + 1)
        ]
        return defer("fitted-exchange", add, *rows)

    def _solve(self, points: np.ndarray, layout: Layout) -> list[da.Array]:
        """Find Theta, and return the tiles of samples that go with it."""
        fit = factorize(self._pairs, points, layout)
        if fit.amplification > SINGLE_PRECISION_LIMIT:
            self._values = evaluate(with_precision(self._values, single=False))
        sides = [
            evaluate(on_sphere(fit.overlaps(tile, self._values), self._sphere, self._rows))
            for tile in range(len(fit.samples))
        ]
        self._vectors: list[da.Array] = evaluate(fit.solve(sides))
        return fit.samples

    def _potentials(self, tile: int) -> da.Array:
        kernel = share("exchange-kernel", self._kernel)
        arguments = (by_band(self._vectors[tile]), kernel, self._sphere)
        potentials = map_blocks("poisson", _poisson, *arguments, columns=self._sphere.points)
        return by_row(potentials, self._values.chunks[1])

    def _missed(self, products: da.Array, at_points: list[object]) -> da.Array:
        """What the fit misses of functions on the grid, on the sphere."""
        stored = on_sphere(products, self._sphere, self._rows)
        return map_blocks("probes", _less_fit, stored, self._vectors, at_points)

    def _kernels(self) -> EachBlock:
        return EachBlock(self._kernel[span] for span in spans(self._rows))


def _to_grid(stored: da.Array, sphere: Sphere, rows: tuple[int, ...]) -> da.Array:
    stored = by_band(stored, len(rows))
    return by_row(map_blocks("fft", fourier.to_grid, stored, sphere, columns=sphere.points), rows)


def on_sphere(values: da.Array, sphere: Sphere, rows: tuple[int, ...]) -> da.Array:
    stored = map_blocks("fft", fourier.to_sphere, by_band(values), sphere, columns=sphere.size)
    return by_row(stored, rows)


def _poisson(vectors: np.ndarray, kernel: np.ndarray, sphere: Sphere) -> np.ndarray:
    return fourier.to_grid(vectors * kernels.matched(kernel, vectors), sphere)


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
    applied = kernels.matched(-samples, values) @ weighted
    return applied if total is None else np.add(applied, total, out=applied)


def _products(values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return probe_products(kernels.combine([values], coefficients))


def _less_fit(
    products: np.ndarray, vectors: list[np.ndarray], at_points: list[np.ndarray]
) -> np.ndarray:
    return products - kernels.combine(vectors, np.concatenate(at_points, axis=1).T)


def _add_mixture(applied: np.ndarray, orbitals: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return applied + kernels.combine([orbitals], matrix)


def _tile_row_matrix(
    vectors: list[np.ndarray],
    samples: list[np.ndarray],
    occupations: np.ndarray,
    kernel: np.ndarray,
) -> np.ndarray:
    """-sum conj(psi_i(nu)) P(nu, mu) (Theta_nu|v|Theta_mu) psi_j(mu), over the last row of tiles
    and its mirror image.
    """
    potentials, total = kernels.widened(vectors[-1]) * kernel, 0
    for count, (tile, at_points) in enumerate(zip(vectors, samples, strict=True), 1):
        between = isdf.quasi_density(at_points, samples[-1], occupations)
        between *= potentials @ kernels.widened(tile).T
        share_of_row = 0.5 if count == len(vectors) else 1.0
        total += share_of_row * (at_points.conj() @ between.T)
    matrix = total @ samples[-1].T
    return -(matrix + matrix.conj().T)
