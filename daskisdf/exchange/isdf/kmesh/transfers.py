"""The momenta q = k - k' that pairs of orbitals carry, and the kernel at each."""

import itertools
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.grid import MILLER_KEY, reciprocal
from daskisdf.basis.kpoints import KPoints
from daskisdf.exchange.kernel import Interaction


@dataclass(frozen=True, eq=False)
class Transfers:
    """One of each pair q and -q of `mesh`, as fractional `vectors` within the first Brillouin zone.

    The periodic part of a pair is conj(psi_k') psi_k exp(-iqr). With the shortest q it varies
    least, and the sum over k' is a cyclic convolution that needs no padding. On the zone's boundary
    symmetry gives a point several vectors, over which the fit is averaged: `ties` lists those of
    each point, filled up with -1, and its first column counts up from 0. An operation's inverse
    turns a vector into `signs` times the one `turned`.
    """

    mesh: KPoints
    vectors: np.ndarray
    ties: np.ndarray
    turned: np.ndarray
    signs: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """The part of its point that each of the `ties` stands for."""
        return (self.ties >= 0) / (self.ties >= 0).sum(axis=1, keepdims=True)

    @property
    def weights(self) -> np.ndarray:
        """Of each vector; they add up to one."""
        weights = self.mesh.weights[:, None] * self.shares
        return np.bincount(self.ties[self.ties >= 0], weights[self.ties >= 0])


@lru_cache(maxsize=16)
def transfers_of(interaction: Interaction) -> Transfers:
    mesh, group = interaction.q_mesh, interaction.mesh.group
    lattice, kpoints = reciprocal(interaction.pairs.cell), replace(mesh, symmetry=group).kpoints
    images = nearby_images(kpoints, lattice)
    # Rounded, so that the choice among equally short ones is the same on every worker.
    lengths = np.linalg.norm(images @ lattice, axis=2).round(9)
    shortest = images[lengths.argmin(axis=0), np.arange(len(kpoints))]
    stars = (shortest @ group.rotations).reshape(-1, 3)
    found = mesh.images(stars)
    stars = stars * found.signs[:, None]
    keys = _keys(stars, mesh)
    first = np.unique(abs(keys), return_index=True)[1]
    first = first[np.lexsort((first, found.sources[first]))]
    points = found.sources[first]
    ranks = np.arange(len(first)) - np.searchsorted(points, points)
    order = np.lexsort((points, ranks))
    vectors, keys = stars[first[order]], keys[first[order]]
    ties = np.full((len(mesh.kpoints), ranks.max() + 1), -1)
    ties[points[order], ranks[order]] = np.arange(len(order))
    wanted, by_key = _keys(vectors @ group.rotations[group.inverses], mesh), np.argsort(abs(keys))
    turned = by_key[np.searchsorted(abs(keys)[by_key], abs(wanted))]
    return Transfers(mesh, vectors, ties, turned, np.where(keys[turned] == wanted, 1, -1))


@lru_cache(maxsize=1)
def kernels_of(interaction: Interaction) -> np.ndarray:
    """The kernel of each transfer, over the flattened frequencies of the grid."""
    vectors = transfers_of(interaction).vectors
    return np.array([interaction.on_box(q).ravel() for q in vectors])


def nearby_images(fractions: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """27 periodic images of each fractional vector, along a new first axis, with the shortest."""
    change = minkowski_reduce(lattice)[1]
    wrapped = fractions - np.rint(fractions @ np.linalg.inv(change)) @ change
    return wrapped + (np.array(list(itertools.product((0, -1, 1), repeat=3))) @ change)[:, None]


def _keys(vectors: np.ndarray, mesh: KPoints) -> np.ndarray:
    """An integer for each vector between points of the mesh, which changes its sign with it."""
    return np.rint(vectors * mesh.shape).astype(int) @ MILLER_KEY
