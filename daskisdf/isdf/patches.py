"""Boxes of grid points that are each fitted with the interpolation points near them."""

from collections.abc import Iterator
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

    box: int
    grid: np.ndarray
    columns: slice
    neighbours: np.ndarray


@dataclass(frozen=True, eq=False)
class Boxes:
    """The boxes of a grid of some `shape`, and the box of each of the interpolation `points`.

    `shells` says for each two boxes which of the ascending `distances`, in bohr, they are apart.
    """

    shape: Shape
    points: np.ndarray
    of_points: np.ndarray
    distances: np.ndarray
    shells: np.ndarray


def patches_of(
    points: np.ndarray, neighbours: int, shape: Shape, cell: np.ndarray, rows: tuple[int, ...]
) -> tuple[Boxes, list[tuple[Patch, ...]]]:
    """The boxes, and each chunk's patches. Boxes and neighbours do not depend on the chunks."""
    edge = np.cbrt(abs(np.linalg.det(cell)) * neighbours / _SURROUNDINGS / len(points))
    counts = np.clip(np.rint(np.linalg.norm(cell, axis=1) / edge), 1, shape).astype(int)
    along = [
        np.arange(length) * count // length for length, count in zip(shape, counts, strict=True)
    ]
    middles = [np.bincount(box, np.arange(len(box))) / np.bincount(box) / len(box) for box in along]
    centres = np.stack(np.meshgrid(*middles, indexing="ij"), axis=-1).reshape(-1, 3)
    near = [
        _smallest(distances, neighbours)
        for distances in _distances(centres, fractional_points(shape, points), cell)
    ]
    boxes = np.ravel_multi_index(np.ix_(*along), tuple(counts)).ravel()
    chunks = []
    for span in spans(rows):
        order = np.argsort(boxes[span], kind="stable")
        present, sizes = np.unique(boxes[span], return_counts=True)
        pieces = zip(present, spans(sizes.tolist()), strict=True)
        chunks.append(tuple(Patch(box, order[part], part, near[box]) for box, part in pieces))
    distances, shells = np.unique(
        np.round(list(_distances(centres, centres, cell)), 1), return_inverse=True
    )
    return Boxes(shape, points, boxes[points], distances, shells.astype(np.int16)), chunks


def _distances(centres: np.ndarray, others: np.ndarray, cell: np.ndarray) -> Iterator[np.ndarray]:
    """From each of the fractional `centres` to the nearest images of the `others`, in bohr."""
    reduced = np.array(minkowski_reduce(cell)[0])
    change = cell @ np.linalg.inv(reduced)
    fractions = np.ascontiguousarray((others @ change).T)
    for centre in centres @ change:
        offsets = fractions - centre[:, None]
        # Rounded, so that the last digits do not choose among points that are equally far.
        yield np.linalg.norm(reduced.T @ (offsets - np.rint(offsets)), axis=0).round(8)


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    near = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return np.sort(near[np.argsort(values[near], kind="stable")[:count]])
