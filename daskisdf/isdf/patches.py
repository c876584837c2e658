"""Boxes of grid points that are each fitted with the interpolation points near them."""

from dataclasses import dataclass

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.grid import Shape, fractional_points
from daskisdf.parallel.layouts import spans

# A box is fitted with about this many times the interpolation points that it holds.
_SURROUNDINGS = 9


@dataclass(frozen=True, eq=False)
class Patch:
    """The part of a box within one chunk of the grid.

    `grid` are its points within the chunk, and `columns` their place when the chunk is ordered by
    patch. `neighbours` are sorted indices into the interpolation points.
    """

    grid: np.ndarray
    columns: slice
    neighbours: np.ndarray

    def among(self, tile: slice) -> tuple[slice, np.ndarray]:
        """Which neighbours lie in a tile of the interpolation points, and where in it."""
        which = slice(*np.searchsorted(self.neighbours, (tile.start, tile.stop)))
        return which, self.neighbours[which] - tile.start


def patches_of(
    points: np.ndarray, neighbours: int, shape: Shape, cell: np.ndarray, rows: tuple[int, ...]
) -> list[tuple[Patch, ...]]:
    """The patches of each chunk. The boxes and their neighbours do not depend on the chunks."""
    edge = np.cbrt(abs(np.linalg.det(cell)) * neighbours / _SURROUNDINGS / len(points))
    counts = np.clip(np.rint(np.linalg.norm(cell, axis=1) / edge), 1, shape).astype(int)
    along = [
        np.arange(length) * count // length for length, count in zip(shape, counts, strict=True)
    ]
    middles = [np.bincount(box, np.arange(len(box))) / np.bincount(box) / len(box) for box in along]
    centres = np.stack(np.meshgrid(*middles, indexing="ij"), axis=-1).reshape(-1, 3)
    near = _nearest(centres @ cell, fractional_points(shape, points) @ cell, cell, neighbours)
    boxes = np.ravel_multi_index(np.ix_(*along), tuple(counts)).ravel()
    chunks = []
    for span in spans(rows):
        order = np.argsort(boxes[span], kind="stable").astype(np.int32)
        present, sizes = np.unique(boxes[span], return_counts=True)
        pieces = zip(present, spans(sizes.tolist()), strict=True)
        chunks.append(tuple(Patch(order[part], part, near[box]) for box, part in pieces))
    return chunks


def _nearest(
    centres: np.ndarray, positions: np.ndarray, cell: np.ndarray, count: int
) -> list[np.ndarray]:
    reduced = np.array(minkowski_reduce(cell)[0])
    inverse = np.linalg.inv(reduced)
    fractions, found = positions @ inverse, []
    for centre in centres @ inverse:
        offsets = fractions - centre
        # Rounded, so that the last digits do not choose among points that are equally far.
        distances = np.linalg.norm((offsets - np.rint(offsets)) @ reduced, axis=1).round(8)
        near = np.flatnonzero(distances <= np.partition(distances, count - 1)[count - 1])
        found.append(np.sort(near[np.argsort(distances[near], kind="stable")[:count]]))
    return found
