"""Exchange cut off within the supercell of its q-mesh, so that a pair meets none of its images."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.boundary import heights
from daskisdf.basis.truncation import WignerSeitz

_NEIGHBOURS = np.indices((3, 3, 3)).reshape(3, -1).T[14:] - 1


@dataclass(frozen=True)
class TruncationOptions:
    radius: float = 0.49  # of the sphere, over the shortest lattice vector, as in pw.x
    # The Wigner-Seitz cell has about so many points along a side, and at least half as many across
    # a flat one. The error falls as their square; pw.x takes 36.
    points: int = 64
    inside: float = 5.0  # omega r at which erfc(omega r) has died out
    taper: float = 30.0  # a correction ends as exp(-taper (G / highest)^8)


TRUNCATION = TruncationOptions()


def sphere_radius(supercell: np.ndarray, unstrained: np.ndarray) -> float:
    """In bohr. Under a strain it follows the mean of the vectors that were shortest without."""
    vectors = _NEIGHBOURS @ minkowski_reduce(unstrained)[1]
    before, after = (np.linalg.norm(vectors @ cell, axis=1) for cell in (unstrained, supercell))
    return TRUNCATION.radius * float(after[before < before.min() * (1 + 1e-6)].mean())


def wigner_seitz_correction(
    supercell: np.ndarray,
    unstrained: np.ndarray,
    short: float,
    long: float,
    omega: float,
    slab: bool,
) -> Callable[..., np.ndarray]:
    """What the cut adds to the kernel of [short erfc(omega r) + long erf(omega r)] / r.

    It is a function of the supercell's Miller indices. At G = 0 it adds to the finite part.
    """
    across = heights(minkowski_reduce(unstrained)[0]).min()
    across = min(across, heights(unstrained)[2]) if slab else across
    side = min(np.cbrt(abs(np.linalg.det(unstrained))), 2 * across)
    highest, sharp = math.pi * TRUNCATION.points / side, 2 * TRUNCATION.inside / across
    region = WignerSeitz(supercell, unstrained, highest, slab)
    table = short * region.correction(sharp)
    if omega:
        table += (long - short) * region.correction(min(omega, sharp))
    table *= np.exp(-TRUNCATION.taper * (region.squares / highest**2) ** 4)
    return partial(region.look_up, table)
