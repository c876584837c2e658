"""A real-space grid that a space group maps onto itself, and the orbits of its points."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from daskisdf.basis.grid import Shape
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.symmetry import Symmetry

# An operation may miss a grid point by this part of a step.
_MISS = 5e-3


@dataclass(frozen=True, eq=False)
class Orbits:
    """Some whole orbits of grid points, by their flat indices `where`.

    An operation takes a point to the one at the place `images`, in the one of `cells` that `wraps`
    names. Both run over operations and points. The `wedge` is the place of each orbit's first
    point, to which `operations` take the others; `owners` is their orbit.
    """

    where: np.ndarray
    images: np.ndarray
    wraps: np.ndarray
    cells: np.ndarray
    wedge: np.ndarray
    owners: np.ndarray
    operations: np.ndarray


@dataclass(frozen=True)
class SymmetricGrid:
    """A grid whose first point lies at the fractional `origin`."""

    group: Symmetry
    shape: Shape
    origin: tuple[float, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers rebuild the index arrays once instead of receiving them with every task.
        return symmetric_grid, (self.group, self.shape)

    def moved(self, where: np.ndarray) -> Iterator[np.ndarray]:
        """For each operation, the images of flat indices in steps along each axis, not wrapped."""
        turns, shifts = _in_steps(self.group, self.shape)
        shifts = np.rint(shifts + (turns - np.eye(3)) @ np.multiply(self.origin, self.shape))
        steps = np.stack(np.unravel_index(where, self.shape), axis=-1)
        steps = steps.astype(float)
        return ((steps @ x.T + shift).astype(int) for x, shift in zip(turns, shifts, strict=True))

    @cached_property
    def images(self) -> np.ndarray:
        """The flat index of each point's image, by operation."""
        moved = self.moved(np.arange(math.prod(self.shape)))
        return np.array([np.ravel_multi_index(tuple(x.T), self.shape, "wrap") for x in moved], "i4")

    @cached_property
    def first(self) -> np.ndarray:
        """The first point of each point's orbit."""
        return self.images.min(axis=0)

    @cached_property
    def order(self) -> np.ndarray:
        """All points, orbit after orbit."""
        return np.argsort(self.first, kind="stable")

    @cached_property
    def places(self) -> np.ndarray:
        """Where each point stands in `order`."""
        return np.argsort(self.order)

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """One value per point, averaged over each orbit."""
        return np.bincount(self.first, values)[self.first] / np.bincount(self.first)[self.first]

    def lengths(self, where: np.ndarray, wanted: tuple[int, ...]) -> tuple[int, ...]:
        """The lengths nearest to those `wanted` that cut whole orbits in `order` between two."""
        ends = np.append(np.flatnonzero(np.diff(self.first[where])) + 1, len(where))
        ends = np.unique(ends[np.searchsorted(ends, np.cumsum(wanted))])
        return tuple(np.diff(ends, prepend=0).tolist())

    def orbits(self, where: np.ndarray) -> Orbits:
        """Of points that are whole orbits in `order`."""
        return _orbits(self, where.astype(np.int32).tobytes())

    def centred(self, coefficients: np.ndarray, pw: PlaneWaves, sign: int = 1) -> np.ndarray:
        """Complex functions with `origin` moved to zero, or for a `sign` of -1 back."""
        if not any(self.origin):
            return coefficients
        phases = np.exp(sign * 2j * np.pi * (pw.miller @ self.origin))
        return coefficients * phases.astype(coefficients.dtype)


@lru_cache(maxsize=8)
def symmetric_grid(group: Symmetry, least: Shape) -> SymmetricGrid:
    """The smallest fast grid of at `least` this shape that `group` maps onto itself.

    Screw axes and glide planes ask for factors in its sides. The origin is free, which allows for
    a crystal that lies anywhere in its cell.
    """
    if len(group) == 1:
        return SymmetricGrid(group, least, (0.0, 0.0, 0.0))
    longest = 2 * max(least) + 12
    sides = [[n for n in range(m, longest) if n == m or not pow(30, 9, n)] for m in least]
    shapes = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 3)
    coupled = np.gcd.reduce(group.rotations, axis=0)
    shapes = shapes[(shapes[:, :, None] * coupled % shapes[:, None] == 0).all(axis=(1, 2))]
    for n1, n2, n3 in shapes[np.argsort(shapes.prod(axis=1), kind="stable")].tolist():
        if (origin := _origin(group, (n1, n2, n3))) is not None:
            return SymmetricGrid(group, (n1, n2, n3), tuple(origin.tolist()))
    raise AssertionError("the order of a group is a multiple of its translations' denominators")


def _in_steps(group: Symmetry, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    sides = np.array(shape)
    return np.rint(group.rotations * sides[:, None] / sides), group.translations * sides


def _origin(group: Symmetry, shape: Shape) -> np.ndarray | None:
    """A point that every operation moves by whole steps, if there is one.

    Summing the group's law over one factor shows that it is the mean translation, give or take
    steps over the order of the group.
    """
    turns, shifts = _in_steps(group, shape)
    if abs(shifts - shifts.round()).max() < _MISS:
        return np.zeros(3)
    trials = shifts.mean(axis=0) + np.indices([len(group)] * 3).reshape(3, -1).T / len(group)
    for turn, shift in zip(turns[1:], shifts[1:], strict=True):
        moves = trials @ (turn - np.eye(3)).T + shift
        trials = trials[abs(moves - moves.round()).max(axis=1) < _MISS]
    return trials[0] % 1 / shape if len(trials) else None


@lru_cache(maxsize=64)
def _orbits(grid: SymmetricGrid, points: bytes) -> Orbits:
    where = np.frombuffer(points, np.int32)
    places = np.empty(len(grid.first), np.int32)
    places[where] = np.arange(len(where))
    images = places[grid.images[:, where]]
    wedge, owners = np.unique(images.min(axis=0), return_inverse=True)
    cells = np.array([(steps // grid.shape).T for steps in grid.moved(where)], np.int16)
    low, high = cells.min(axis=(0, 2)), cells.max(axis=(0, 2))
    wraps = np.ravel_multi_index(tuple((cells - low[:, None]).swapaxes(0, 1)), high - low + 1)
    cells = np.indices(high - low + 1).reshape(3, -1).T + low
    return Orbits(
        where, images, wraps.astype(np.int32), cells, wedge, owners, images.argmin(axis=0)
    )
