"""The size of the real-space grid that holds a sphere of plane waves."""

import math

import numpy as np

Shape = tuple[int, int, int]
# Turns Miller indices into one integer, which changes its sign with them.
MILLER_KEY = np.array([2**40, 2**20, 1])


def reciprocal(cell: np.ndarray) -> np.ndarray:
    return 2 * np.pi * np.linalg.inv(cell).T


def sphere_reach(cell: np.ndarray, cutoff: float) -> np.ndarray:
    """The radius of the sphere G^2/2 <= cutoff along each axis, in Miller indices."""
    return math.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * np.pi)


def smallest_grid(cell: np.ndarray, cutoff: float) -> Shape:
    """The fewest points on which no two plane waves of the sphere coincide."""
    reach = sphere_reach(cell, cutoff)
    n1, n2, n3 = (2 * _highest_index(cell, cutoff, reach, axis) + 1 for axis in range(3))
    return n1, n2, n3


def fast_grid(cell: np.ndarray, cutoff: float, any_centre: bool = False) -> Shape:
    """The smallest such grid with the factors 2, 3 and 5 only, which is also pw.x's choice.

    With `any_centre` it holds the sphere around any k-point too.
    """
    least = 2 * sphere_reach(cell, cutoff) // 1 + 1 if any_centre else smallest_grid(cell, cutoff)
    n1, n2, n3 = (_next_smooth(int(length)) for length in least)
    return n1, n2, n3


def highest_cutoff(cell: np.ndarray, shape: Shape, any_centre: bool = False) -> float:
    """The cutoff in Ha, rounded down to 0.01, up to which a grid holds all plane waves."""
    halves = np.divide(shape, 2) if any_centre else np.add(shape, 1) // 2
    return math.floor(100 * (halves / sphere_reach(cell, 1)).min() ** 2 * (1 - 1e-6)) / 100


def fractional_points(shape: Shape, indices: np.ndarray) -> np.ndarray:
    """The fractional coordinates of flat grid indices."""
    return np.stack(np.unravel_index(indices, shape), axis=1) / np.array(shape)


def squared_lengths(vectors: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """|m1 v1 + m2 v2 + m3 v3|^2 on the box of all combinations of the three `axes`."""
    metric = vectors @ vectors.T
    m1, m2, m3 = np.ix_(*axes)
    plane = metric[0, 0] * m1**2 + 2 * metric[0, 1] * m1 * m2 + metric[1, 1] * m2**2
    return plane + 2 * (metric[0, 2] * m1 + metric[1, 2] * m2) * m3 + metric[2, 2] * m3**2


def _highest_index(cell: np.ndarray, cutoff: float, reach: np.ndarray, axis: int) -> int:
    # The outermost planes may cut the sphere between lattice points.
    axes = [np.arange(-int(extent), int(extent) + 1) for extent in reach]
    for index in range(int(reach[axis]), 0, -1):
        axes[axis] = np.array([index])
        if squared_lengths(reciprocal(cell), axes).min() <= 2 * cutoff:
            return index
    return 0


def _next_smooth(length: int) -> int:
    while pow(30, length.bit_length(), length):
        length += 1
    return length
