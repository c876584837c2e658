"""ISDF exchange at the Gamma point with local fits, for large cells."""

from collections.abc import Sequence
from dataclasses import replace

import dask.array as da
import numpy as np

from daskisdf.basis import fft
from daskisdf.basis.grid import Shape
from daskisdf.exchange.isdf.gamma import GammaFit, from_grid
from daskisdf.isdf import kernels as isdf
from daskisdf.isdf.local import fit_locally
from daskisdf.isdf.patches import Patch
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import with_precision
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import EachBlock, map_blocks, sum_blocks
from daskisdf.parallel.layouts import Layout, by_band, by_row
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
    """Theta is sparse. Its potentials exist for one tile of points at a time."""

    def apply(self) -> list[da.Array]:
        """The robust matrix would take each build a second pass, so only the energy is made so."""
        return [self._singly_fitted()]

    def _solve(self, points: np.ndarray, layout: Layout) -> list[da.Array]:
        half = self._interaction.on_box(np.zeros(3))[..., : self._pw.shape[2] // 2 + 1]
        self._on_box = share("exchange-kernel", half / self._pw.points)
        geometry = (points, self._pw.shape, self._pw.cell, layout)
        self._local = fit_locally(self._pairs, *geometry)
        single = kernels.is_single(self._values.dtype)
        if single and self._local.amplification > isdf.SINGLE_PRECISION_LIMIT:
            self._values = evaluate(with_precision(self._values, single=False))
            self._local = fit_locally(replace(self._pairs, values=self._values), *geometry)
        return self._local.samples

    def _potentials(self, tile: int) -> da.Array:
        vectors = by_band(self._local.dense(self._local.tiles[tile]))
        potentials = map_blocks("poisson", _poisson, vectors, self._on_box, self._pw.shape)
        return by_row(potentials, self._values.chunks[1])

    def _missed(self, products: da.Array, at_points: list[object]) -> da.Array:
        return from_grid(self._local.missed(products, at_points), self._pw, self._rows)

    def doubly_fitted_energy(self) -> float:
        """The residual of a local fit is not orthogonal to the fit, so this is always needed."""
        local, total = self._local, 0.0
        common = (local.vectors, EachBlock(local.patches), *local.near(), self._orbitals.sources)
        for tile, samples in enumerate(self._samples):
            arguments = (self._potentials(tile), whole(samples), *common)
            total += evaluate(sum_blocks("fitted-energy", _tile_energy, *arguments))
        return -self._orbitals.weight / 2 * total / self._pw.points


def _poisson(vectors: np.ndarray, kernel: np.ndarray, shape: Shape) -> np.ndarray:
    kernel = kernel.astype(np.result_type(vectors.dtype, np.complex64))
    potentials = np.empty_like(vectors)
    for batch in fft.batches(*vectors.shape):
        sources, out = (each[batch].reshape(-1, *shape) for each in (vectors, potentials))
        fft.convolve(sources, kernel, out)
    return potentials


def _tile_energy(
    potentials: np.ndarray,
    samples: np.ndarray,
    vectors: np.ndarray,
    patches: Sequence[Patch],
    tiles: list[np.ndarray],
    known: np.ndarray,
    occupations: np.ndarray,
) -> float:
    """sum |P(mu, nu)|^2 V_mu(r) Theta_nu(r) over a tile of mu, all nu, and a chunk of r."""
    between = np.zeros((len(known), len(potentials)))
    for patch in patches:
        products = vectors[:, patch.columns] @ potentials.take(patch.grid, axis=1).T
        between[np.searchsorted(known, patch.neighbours)] += products
    overlaps = [kernels.squared_modulus(isdf.quasi_density(samples, x, occupations)) for x in tiles]
    return float(np.vdot(np.concatenate(overlaps), between))
