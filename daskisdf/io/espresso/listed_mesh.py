"""The regular mesh that a list of weighted k-points stands for."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskisdf.errors import InputError
from daskisdf.io.espresso.kpoint_cards import Listed

_LARGEST_SIDE = 100  # as for the setting kpts
_WEIGHT_TOLERANCE = 0.02  # relative; it takes 0.0046 for 1/216

_Axis = tuple[int, int]  # the size and the shift


@dataclass(frozen=True)
class Match:
    """A mesh, and how far the list's fractional coordinates and relative weights are from its."""

    mesh: list[int]
    shift: list[int]
    coordinate_error: float
    weight_error: float


def match_mesh(listed: Listed, groups: Sequence[np.ndarray]) -> Match:
    """The mesh that the list gives when it is rotated with the first of `groups` that makes one.

    The error's message is the reason why there is none.
    """
    axes = zip(listed.points.T, listed.tolerance, strict=True)
    sides = np.array(list(itertools.starmap(_denominator, axes)))
    period = math.lcm(*sides)
    if period > 2e6:  # its cube must fit in 64 bits
        raise InputError("its points lie on no regular mesh")
    steps = np.rint(listed.points * sides).astype(np.int64) * (period // sides)
    moved = float(np.abs(listed.points - steps / period).max())

    reasons = {math.inf: "points are missing from the smallest mesh that holds them all"}
    for group in groups:
        rotations = np.unique(np.concatenate([group, -group]), axis=0)
        stars, owners = np.unique(_stars(steps, rotations, period), return_inverse=True)
        given = np.bincount(owners, listed.weights) / listed.weights.sum()
        for mesh, shift, points in _meshes_within(steps, rotations, period):
            found, counts = np.unique(_stars(points, rotations, period), return_counts=True)
            if len(found) != len(stars):
                continue
            errors = np.abs(given * len(points) / counts - 1)
            if errors.max() < _WEIGHT_TOLERANCE:
                return Match(mesh, shift, moved, float(errors.max()))
            worst = int(errors.argmax())
            point = " ".join(f"{x:zg}" for x in listed.points[owners == worst][0].round(4))
            reasons[errors.max()] = (
                f"on its {' x '.join(map(str, mesh))} mesh the point at {point} "
                f"in crystal coordinates has {given[worst]:.4g} of the weight, with its "
                f"equivalents, and should have {counts[worst]}/{len(points)}"
            )
    raise InputError(reasons[min(reasons)])


def _denominator(coordinates: np.ndarray, tolerance: float) -> int:
    """The fewest equal steps along one axis that reach all the coordinates."""
    for count in range(1, 2 * _LARGEST_SIDE + 1):
        steps = coordinates * count
        if np.abs(steps - steps.round()).max() <= min(tolerance * count, 0.1) + 1e-9:
            return count
    raise InputError("its points lie on no regular mesh")


def _keys(steps: np.ndarray, period: int) -> np.ndarray:
    return steps % period @ [period**2, period, 1]


def _stars(steps: np.ndarray, rotations: np.ndarray, period: int) -> np.ndarray:
    """For each point a number that it shares with its rotated copies alone."""
    return np.min([_keys(steps @ rotation, period) for rotation in rotations], axis=0)


def _meshes_within(
    steps: np.ndarray, rotations: np.ndarray, period: int
) -> Iterator[tuple[list[int], list[int], np.ndarray]]:
    """The size, shift and points of each mesh among the rotated copies of the points."""
    copies = (steps @ rotations).reshape(-1, 3) % period
    keys = np.unique(_keys(copies, period))
    options = [_axes_within(np.unique(along), period) for along in copies.T]

    def missed(axes: Sequence[_Axis]) -> tuple[int, ...]:
        """Of meshes that are copies of each other, prefer the list's own, and a shift along all."""
        held = [np.isin(x % period, _line(*a, period)) for x, a in zip(steps.T, axes, strict=True)]
        missing = len(steps) - np.all(held, axis=0).sum()
        return missing > 0, -sum(shift for _, shift in axes), missing

    def size(axes: Sequence[_Axis]) -> int:
        return math.prod(count for count, _ in axes)

    # A mesh has at least one point of every star, and a star at most one for each rotation.
    sized = (
        x for x in itertools.product(*options) if len(keys) / len(rotations) <= size(x) <= len(keys)
    )
    for axes in sorted(sized, key=missed):
        lines = np.meshgrid(*(_line(*axis, period) for axis in axes), indexing="ij")
        points = np.stack(lines, axis=-1).reshape(-1, 3)
        if np.isin(_keys(points, period), keys).all():
            yield [count for count, _ in axes], [shift for _, shift in axes], points


def _axes_within(steps: np.ndarray, period: int) -> list[_Axis]:
    return [
        (count, shift)
        for count, shift in itertools.product(range(1, _LARGEST_SIDE + 1), (0, 1))
        if period % (count * (1 + shift)) == 0 and np.isin(_line(count, shift, period), steps).all()
    ]


def _line(count: int, shift: int, period: int) -> np.ndarray:
    return (2 * np.arange(count) + shift) * period // (2 * count)
