"""Interpolation points that a space group maps onto themselves, by weighted K-means on a wedge."""

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.grid import fractional_points
from daskisdf.basis.orbits import SymmetricGrid
from daskisdf.isdf import clustering
from daskisdf.isdf.kmeans import KMEANS


def symmetric_points(
    weights: np.ndarray, grid: SymmetricGrid, cell: np.ndarray, count: int, sweeps: int | None
) -> np.ndarray:
    """Whole orbits of about `count` points in all, as sorted flat grid indices."""
    wedge = _Wedge(weights / weights.max() + 1e-30, grid, cell)
    chosen = wedge.far_apart(count)
    centres = wedge.fractions[chosen]
    for _ in range(sweeps or KMEANS.sweeps):
        centres = centres + wedge.moves(centres, chosen)
    return np.unique(grid.images[:, wedge.snapped(centres, chosen)])


class _Wedge:
    """One point of each orbit. A centre stays on the axes and mirror planes that it began on."""

    def __init__(self, weights: np.ndarray, grid: SymmetricGrid, cell: np.ndarray) -> None:
        self._grid, self._cell, self._reduced = grid, cell, np.array(minkowski_reduce(cell)[0])
        self._points, self._sizes = np.unique(grid.first, return_counts=True)
        self._weights, self.fractions = weights[self._points], self._fractions(self._points)
        self._shifts = self._fractions(grid.images[:, 0])
        everywhere = self._fractions(np.arange(len(weights))) @ cell
        # Of every step between two grid points, to the nearest periodic image.
        offsets = clustering.nearest(everywhere, np.zeros((1, 3)), self._reduced)[1]
        self._lengths = np.linalg.norm(offsets, axis=1).reshape(grid.shape)

    def far_apart(self, count: int) -> list[int]:
        """Orbits, each as far as can be from those before it and from itself.

        Distances count in units of the spacing that the weight asks for. While they are long, only
        points on axes and mirror planes are far from their own images.
        """
        images, points = self._grid.images[:, self._points], self._points
        nearest = np.where(images == points, np.inf, self._distances(images, points)).min(axis=0)
        nearest, scale = (
            np.minimum(nearest, self._lengths.max()),
            self._weights ** (KMEANS.density / 3),
        )
        chosen: list[int] = []
        while self._sizes[chosen].sum() < min(count, self._sizes.sum()):
            chosen.append(int(np.argmax(nearest * scale)))
            orbit = np.unique(images[:, chosen[-1]])
            nearest = np.minimum(nearest, self._distances(orbit[:, None], points).min(axis=0))
        return chosen

    def moves(self, centres: np.ndarray, chosen: list[int]) -> np.ndarray:
        """One sweep: the fractional step from each centre to the mean of its cluster."""
        rotations, fixing = self._grid.group.rotations, self._fixing(chosen)
        images = (centres @ rotations.swapaxes(1, 2) + self._shifts[:, None]).reshape(-1, 3)
        owners, offsets = clustering.nearest(
            self.fractions @ self._cell, images @ self._cell, self._reduced
        )
        operations, owners = np.divmod(owners, len(centres))
        back = rotations[self._grid.group.inverses[operations]]
        offsets = np.einsum("pij,pj->pi", back, offsets @ np.linalg.inv(self._cell))
        masses = self._weights * self._sizes
        sums = [np.bincount(owners, x, len(centres)) for x in (masses, *(masses * offsets.T))]
        means = np.transpose(sums[1:]) / np.maximum(sums[0], 1e-300)[:, None]
        return np.einsum("gc,gij,cj->ci", fixing / fixing.sum(axis=0), rotations, means)

    def snapped(self, centres: np.ndarray, chosen: list[int]) -> list[int]:
        """A grid point near each centre, on its axes and planes and in an orbit of its own."""
        grid, taken, points = self._grid, set(), []
        around = np.indices((5, 5, 5)).reshape(3, -1).T - 2
        for centre, fixing, start in zip(
            centres * grid.shape, self._fixing(chosen).T, chosen, strict=True
        ):
            steps = np.rint(centre).astype(int) + around
            steps = steps[
                np.linalg.norm((steps - centre) / grid.shape @ self._cell, axis=1).argsort()
            ]
            near = np.append(
                np.ravel_multi_index(tuple(steps.T), grid.shape, "wrap"), self._points[start]
            )
            alike = near[((grid.images[:, near] == near) == fixing[:, None]).all(axis=0)]
            for point in [x for x in alike.tolist() if grid.first[x] not in taken][:1]:
                taken.add(grid.first[point])
                points.append(point)
        return points

    def _fixing(self, chosen: list[int]) -> np.ndarray:
        """Whether each operation leaves each of the `chosen` points where it is."""
        return self._grid.images[:, self._points[chosen]] == self._points[chosen]

    def _distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        ends = (np.unravel_index(each, self._grid.shape) for each in (first, second))
        return self._lengths[tuple(a - b for a, b in zip(*ends, strict=True))]

    def _fractions(self, points: np.ndarray) -> np.ndarray:
        return fractional_points(self._grid.shape, points)
