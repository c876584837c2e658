"""The arithmetic of weighted K-means on a periodic grid."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from daskisdf.basis.grid import Shape, fractional_points

SHIFTS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


def nearest(
    positions: np.ndarray, centres: np.ndarray, reduced_cell: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each position the nearest centre over all periodic images, and the vector from it.

    In a Minkowski-reduced cell the 26 neighbouring cells hold every nearest image.
    """
    inverse = np.linalg.inv(reduced_cell)
    positions = positions @ inverse % 1 @ reduced_cell
    images = ((centres @ inverse % 1)[:, None] + SHIFTS).reshape(-1, 3)
    outside = (np.maximum(-images, images - 1) / np.linalg.norm(inverse, axis=0)).max(axis=1)
    images = images @ reduced_cell
    found = np.empty(len(positions), int)
    # Images just outside the cell serve all positions but those far from every centre.
    margin = 1.5 * np.cbrt(abs(np.linalg.det(reduced_cell)) / len(centres))
    pending = np.arange(len(positions))
    for reach in (margin, np.inf):
        if pending.size:
            near = np.flatnonzero(outside <= reach)
            distances, index = KDTree(images[near], balanced_tree=False).query(positions[pending])
            found[pending] = near[index]
            pending = pending[distances > reach]
    return found // len(SHIFTS), positions - images[found]


def moments(
    weights: np.ndarray,
    span: slice,
    centres: np.ndarray,
    shape: Shape,
    cell: np.ndarray,
    reduced_cell: np.ndarray,
) -> np.ndarray:
    """Each cluster's weight, and its weighted displacement from the centre, within `span`."""
    positions = fractional_points(shape, np.arange(span.start, span.stop)) @ cell
    owner, offsets = nearest(positions, centres, reduced_cell)
    columns = (weights, *(weights * offsets.T))
    return np.stack([np.bincount(owner, column, len(centres)) for column in columns], axis=1)


def spread_sample(
    density: np.ndarray, shape: Shape, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` distinct grid points that follow `density`, at even steps along a Z curve.

    Independent draws would leave clumps and holes, which K-means removes only slowly.
    """
    codes = np.zeros(shape, np.int64)
    for axis, steps in enumerate(np.indices(shape, sparse=True)):
        codes += sum((steps >> bit & 1) << 3 * bit + axis for bit in range(max(shape).bit_length()))
    order = np.argsort(codes, axis=None)
    chance = _capped(density[order], count)
    marks = np.searchsorted(np.cumsum(chance), np.arange(count) + rng.uniform(0.05, 0.95))
    return order[marks]


def snap(centres: np.ndarray, shape: Shape, cell: np.ndarray) -> np.ndarray:
    """A distinct grid point near each centre, sorted."""
    steps = centres @ np.linalg.inv(cell) * shape
    voxel = cell / np.array(shape)[:, None]
    taken: set[int] = set()
    pending, reach = steps, 1
    while len(pending):
        around = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
        candidates = np.rint(pending).astype(int)[:, None] + around
        distances = np.linalg.norm((candidates - pending[:, None]) @ voxel, axis=2)
        flat = np.ravel_multi_index(tuple(np.moveaxis(candidates, 2, 0)), shape, mode="wrap")
        unplaced = []
        for row, options in enumerate(np.take_along_axis(flat, distances.argsort(axis=1), 1)):
            free = next((point for point in options.tolist() if point not in taken), None)
            if free is None:
                unplaced.append(row)
            else:
                taken.add(free)
        pending, reach = pending[unplaced], reach + 1
    return np.array(sorted(taken))


def _capped(density: np.ndarray, count: int) -> np.ndarray:
    """Chances in proportion to `density` that add up to `count`, none above one."""
    descending = np.sort(density)[::-1]
    tails = np.cumsum(descending[::-1])[::-1][:count]
    scales = (count - np.arange(count)) / tails
    scale = scales[np.argmax(scales * descending[:count] <= 1 + 1e-12)]
    return np.minimum(scale * density, 1)
