"""The momenta q = k - k' that pairs of orbitals carry, and the kernel at each."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.grid import reciprocal
from daskisdf.basis.kpoints import KPoints
from daskisdf.exchange.kernel import Interaction


@dataclass(frozen=True, eq=False)
class Transfers:
    """One of each pair q and -q, as the fractional `vectors` within the first Brillouin zone.

    The periodic part of a pair is conj(psi_k') psi_k exp(-iqr). With the shortest q it varies
    least, and the sum over k' is a cyclic convolution that needs no padding.
    """

    mesh: KPoints
    vectors: np.ndarray


@lru_cache(maxsize=16)
def transfers_of(interaction: Interaction) -> Transfers:
    mesh, lattice = KPoints(interaction.mesh.shape), reciprocal(interaction.pairs.cell)
    images = nearby_images(mesh.kpoints, lattice)
    # Rounded, so that the choice among equally short ones is the same on every worker.
    lengths = np.linalg.norm(images @ lattice, axis=2).round(9)
    return Transfers(mesh, images[lengths.argmin(axis=0), np.arange(len(mesh.kpoints))])


@lru_cache(maxsize=1)
def kernels_of(interaction: Interaction) -> np.ndarray:
    """The kernel of each transfer, over the flattened frequencies of the grid."""
    return np.array([interaction.on_box(q).ravel() for q in transfers_of(interaction).vectors])


def nearby_images(fractions: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """27 periodic images of each fractional vector, along a new first axis, with the shortest."""
    change = minkowski_reduce(lattice)[1]
    wrapped = fractions - np.rint(fractions @ np.linalg.inv(change)) @ change
    return wrapped + (np.array(list(itertools.product((0, -1, 1), repeat=3))) @ change)[:, None]
