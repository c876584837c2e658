"""Boxes of grid points that are each fitted with the interpolation points near them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.grid import Shape, fractional_points
from daskisdf.parallel.layouts import spans

# A box is fitted with about this many times the interpolation points that it holds.
_SURROUNDINGS = 9
# Neighbours are first sought within this many times the radius that would hold them on average.
_SEARCHED = 1.25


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
    near = list(_nearest(middles, fractional_points(shape, points), cell, neighbours))
    boxes = np.ravel_multi_index(np.ix_(*along), tuple(counts)).ravel()
    chunks = []
    for span in spans(rows):
        order = np.argsort(boxes[span], kind="stable")
        present, sizes = np.unique(boxes[span], return_counts=True)
        pieces = zip(present, spans(sizes.tolist()), strict=True)
        chunks.append(tuple(Patch(box, order[part], part, near[box]) for box, part in pieces))
    apart = _Metric(cell).from_each(centres, centres)
    distances, shells = np.unique(np.round(list(apart), 1), return_inverse=True)
    return Boxes(shape, points, boxes[points], distances, shells.astype(np.int16)), chunks


def _nearest(
    middles: list[np.ndarray], others: np.ndarray, cell: np.ndarray, count: int
) -> Iterator[np.ndarray]:
    """The `count` of the fractional `others` nearest to each centre of a mesh of `middles`."""
    metric, heights = _Metric(cell), 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)
    radius = _SEARCHED * np.cbrt(abs(np.linalg.det(cell)) * count / len(others) * 3 / (4 * np.pi))
    # Whatever lies within the radius is no further than that from each plane through the centre.
    slabs = [
        abs((along - middle[:, None] + 0.5) % 1 - 0.5) * height <= radius
        for along, middle, height in zip(others.T, middles, heights, strict=True)
    ]
    for i, j in np.ndindex(len(middles[0]), len(middles[1])):
        column = np.flatnonzero(slabs[0][i] & slabs[1][j])
        centres = np.array([(middles[0][i], middles[1][j], last) for last in middles[2]])
        for centre, distances in zip(
            centres, metric.from_each(centres, others[column]), strict=True
        ):
            if np.count_nonzero(distances < radius) >= count:
                yield column[_smallest(distances, count)]
            else:
                yield _smallest(next(metric.from_each(centre[None], others)), count)


class _Metric:
    def __init__(self, cell: np.ndarray) -> None:
        self._reduced = np.array(minkowski_reduce(cell)[0])
        self._change = cell @ np.linalg.inv(self._reduced)

    def from_each(self, centres: np.ndarray, others: np.ndarray) -> Iterator[np.ndarray]:
        """From each of the fractional `centres` to the nearest images of the `others`, in bohr."""
        fractions = np.ascontiguousarray((others @ self._change).T)
        for centre in centres @ self._change:
            offsets = fractions - centre[:, None]
            # Rounded, so that the last digits do not choose among points that are equally far.
            yield np.linalg.norm(self._reduced.T @ (offsets - np.rint(offsets)), axis=0).round(8)


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    near = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return np.sort(near[np.argsort(values[near], kind="stable")[:count]])
