"""Probes of the fit's error on a mesh: products of random mixtures at random pairs of k-points."""

import math
from dataclasses import dataclass

import numpy as np

from daskisdf.exchange.isdf.kmesh.cells import phases, steps_of
from daskisdf.exchange.isdf.kmesh.kernels import spectra
from daskisdf.exchange.isdf.kmesh.transfers import kernels_of, transfers_of
from daskisdf.exchange.kernel import Interaction
from daskisdf.parallel import kernels

# A probe is the mean over at most this many pairs of k-points, so its cost does not grow with N_k.
_MOST_DRAWS = 8
_STREAM = 2


@dataclass(frozen=True, eq=False)
class Draws:
    """Each has a transfer q, and for both k and k - q a mixture of the orbitals.

    The mixture is the one of `columns` at the k-point `held`, or its `mirrored` image at -k.
    """

    transfers: np.ndarray
    held: np.ndarray
    mirrored: np.ndarray
    columns: np.ndarray

    def __getitem__(self, span: slice) -> "Draws":
        return Draws(*(each[..., span] for each in vars(self).values()))


def draw_pairs(interaction: Interaction, probes: int, seed: int) -> tuple[Draws, int]:
    """Random pairs with a fair share for each k and q, and how many mixtures x a k-point needs."""
    mesh, transfers = interaction.mesh, transfers_of(interaction)
    rng, count = np.random.default_rng((seed, _STREAM)), probes * min(mesh.size, _MOST_DRAWS)
    shares = (rng.permutation(count) + rng.random()) / count
    chosen = np.searchsorted(np.cumsum(transfers.mesh.weights)[:-1], shares, side="right")
    whole = np.concatenate([mesh.kpoints, -mesh.kpoints[mesh.paired]])
    held = np.concatenate([np.arange(len(mesh.kpoints)), np.flatnonzero(mesh.paired)])
    places = np.empty(mesh.shape, int)
    places[tuple(steps_of(mesh, whole).T)] = np.arange(mesh.size)
    first = np.resize(rng.permutation(mesh.size), count)
    second = places[tuple(steps_of(mesh, whole[first] - transfers.vectors[chosen]).T)]
    both, mixtures = np.array([first, second]), math.ceil(count / mesh.size)
    columns = np.arange(count) // mesh.size + np.array([[0], [mixtures]])
    return Draws(chosen, held[both], both >= len(mesh.kpoints), columns), mixtures


def probe_products(
    values: np.ndarray,
    where: np.ndarray,
    coefficients: np.ndarray,
    draws: Draws,
    interaction: Interaction,
) -> np.ndarray:
    """The periodic part of x_k conj(y_k-q) for each draw; `coefficients` are of each k-point."""
    values = values.reshape(*coefficients.shape[:2], -1)
    coefficients = kernels.matched(coefficients, values)
    mixtures = np.array(
        [
            coefficients[k, :, n] @ values[k]
            for k, n in zip(draws.held.flat, draws.columns.flat, strict=True)
        ]
    )
    np.conjugate(mixtures, out=mixtures, where=draws.mirrored.reshape(-1, 1))
    first, second = np.split(mixtures, 2)
    waves = phases(-transfers_of(interaction).vectors, interaction.pairs.shape, where)
    return first * second.conj() * kernels.matched(waves, values)[draws.transfers]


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
