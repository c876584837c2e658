"""Probes of the fit's error on a mesh: products of random mixtures at random pairs of k-points."""

import math
from dataclasses import dataclass

import numpy as np

from daskisdf.exchange.isdf.kmesh.cells import phases
from daskisdf.exchange.isdf.kmesh.kernels import spectra
from daskisdf.exchange.isdf.kmesh.transfers import kernels_of, transfers_of
from daskisdf.exchange.kernel import Interaction
from daskisdf.parallel import kernels

# A probe is the mean over at most this many pairs of k-points, so its cost does not grow with N_k.
_MOST_DRAWS = 4
_STREAM = 2


@dataclass(frozen=True, eq=False)
class Draws:
    """Each has a transfer q, and for both k and k - q a mixture of the orbitals.

    The mixture is the one of `columns` at an irreducible point, unfolded to `kpoints`.
    """

    transfers: np.ndarray
    kpoints: np.ndarray
    columns: np.ndarray

    def __getitem__(self, span: slice) -> "Draws":
        return Draws(self.transfers[span], self.kpoints[:, span], self.columns[:, span])


def draw_pairs(interaction: Interaction, probes: int, seed: int) -> tuple[Draws, int]:
    """Random pairs with a fair share for each k and q, and how many mixtures x a k-point needs."""
    mesh, transfers = interaction.mesh, transfers_of(interaction)
    rng, count = np.random.default_rng((seed, _STREAM)), probes * min(mesh.size, _MOST_DRAWS)
    shares = (rng.permutation(count) + rng.random()) / count
    chosen = np.searchsorted(np.cumsum(transfers.weights)[:-1], shares, side="right")
    first = mesh.whole[np.resize(rng.permutation(mesh.size), count)]
    mixtures = math.ceil(count / min(2 * len(mesh.kpoints), mesh.size))
    columns = np.arange(count) * mixtures // count + np.array([[0], [mixtures]])
    return Draws(chosen, np.array([first, first - transfers.vectors[chosen]]), columns), mixtures


def probe_products(
    values: np.ndarray,
    where: np.ndarray,
    coefficients: np.ndarray,
    draws: Draws,
    interaction: Interaction,
) -> np.ndarray:
    """The periodic part of x_k conj(y_k-q) for each draw; `coefficients` are of each k-point."""
    values, mesh = values.reshape(*coefficients.shape[:2], -1), interaction.mesh
    coefficients = kernels.matched(coefficients, values)
    images, columns = mesh.images(draws.kpoints.reshape(-1, 3)), draws.columns.ravel()
    mixtures, orbits = (
        np.empty((len(columns), len(where)), values.dtype),
        interaction.grid.orbits(where),
    )
    for k in np.unique(images.sources):
        own = np.flatnonzero(images.sources == k)
        mixed = coefficients[k][:, columns[own]].T @ values[k]
        if len(mesh.group) > 1:
            for row, operation in zip(mixed, images.operations[own], strict=True):
                row[:] = row.take(orbits.images[operation])
            waves = kernels.matched(np.exp(2j * np.pi * (orbits.cells @ mesh.kpoints[k])), values)
            mixed *= waves.take(orbits.wraps[images.operations[own]])
        mixtures[own] = mixed
    np.conjugate(mixtures, out=mixtures, where=images.signs[:, None] < 0)
    first, second = np.split(mixtures, 2)
    used, transfers = np.unique(draws.transfers, return_inverse=True)
    waves = phases(
        -transfers_of(interaction).vectors[used], interaction.pairs.shape, where, values.dtype
    )
    return first * second.conj() * waves[transfers]


def unfitted(
    products: np.ndarray, vectors: list[np.ndarray], at_points: list[np.ndarray]
) -> np.ndarray:
    samples = np.concatenate(at_points, axis=1).T
    return (
        products
        - kernels.combine(vectors, samples.real)
        - 1j * kernels.combine(vectors, samples.imag)
    )


def residual_energies(
    residuals: np.ndarray, transfers: np.ndarray, interaction: Interaction
) -> np.ndarray:
    power = kernels.squared_modulus(spectra(residuals, interaction))
    return np.vecdot(power, kernels_of(interaction)[transfers])
