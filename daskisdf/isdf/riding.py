"""Points that move along with the atoms near them."""

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce
from scipy.spatial import KDTree

from daskisdf.isdf.clustering import SHIFTS, nearest

_NEIGHBOURS = 4
# A neighbour's weight falls as this power of its distance, so that bonded atoms decide.
_FALLOFF = 8
# Keeps the rotation about a lone bond at zero.
_RIDGE = 1e-3


def carried_along(
    points: np.ndarray, before: np.ndarray, after: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """`points` after the atoms have taken a small step from `before` to `after`, all in bohr.

    Each point shifts with its nearest atom, and turns about it as that atom's neighbours do.
    """
    reduced, steps = np.array(minkowski_reduce(cell)[0]), after - before
    wrapped = before @ np.linalg.inv(reduced) % 1 @ reduced
    images = (wrapped[:, None] + SHIFTS @ reduced).reshape(-1, 3)
    distances, found = KDTree(images).query(wrapped, range(2, _NEIGHBOURS + 2))
    bonds, moves = images[found] - wrapped[:, None], steps[found // len(SHIFTS)] - steps[:, None]
    weighted = bonds * ((distances[:, :1] / distances) ** _FALLOFF)[..., None]
    # The least-squares rotation is the bonds' angular momentum over their moment of inertia.
    second = np.einsum("anx,any->axy", weighted, bonds)
    inertia = (1 + _RIDGE) * np.einsum("axx->a", second)[:, None, None] * np.eye(3) - second
    turns = np.linalg.solve(inertia, np.cross(weighted, moves).sum(axis=1)[..., None])[..., 0]
    owners, offsets = nearest(points, before, reduced)
    return points + steps[owners] + np.cross(turns[owners], offsets)
