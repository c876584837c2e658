"""The Fourier transform between a mesh of k-points and the cells of its supercell.

Time reversal makes everything real in the supercell, so only one of each pair k and -k is held.
Arrays over k-points have the shape (k-points, 2, ...), for the real and the imaginary part. The
axes of a mesh are so short that a matrix product beats an FFT along each.
"""

from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from daskisdf.basis.grid import Shape
from daskisdf.basis.kpoints import KPoints

# Up to this many k-points, one product over all of them is faster than one for each axis.
_MOST_AT_ONCE = 100


class Cells(Protocol):
    """Transforms in one real type. Each task needs its own, for the work space."""

    def from_kpoints(self, parts: np.ndarray) -> np.ndarray:
        """Re sum_k exp(ikR) f_k, with the cells R along the first axis."""

    def to_kpoints(self, values: np.ndarray) -> np.ndarray:
        """sum_R exp(-ikR) f_R."""


def cells_of(mesh: KPoints, dtype: DTypeLike) -> Cells:
    return (AtOnce if mesh.size <= _MOST_AT_ONCE else AxisByAxis)(mesh, dtype)


class AtOnce:
    def __init__(self, mesh: KPoints, dtype: DTypeLike) -> None:
        angles = 2 * np.pi * (mesh.kpoints @ np.indices(mesh.shape).reshape(3, -1)).T
        parts = np.stack([np.cos(angles), -np.sin(angles)], axis=2)
        self._matrix = parts.reshape(mesh.size, -1).astype(dtype)

    def from_kpoints(self, parts: np.ndarray) -> np.ndarray:
        values = self._matrix @ parts.reshape(2 * len(parts), -1)
        return values.reshape(-1, *parts.shape[2:])

    def to_kpoints(self, values: np.ndarray) -> np.ndarray:
        parts = self._matrix.T @ values.reshape(len(values), -1)
        return parts.reshape(-1, 2, *values.shape[1:])


class AxisByAxis:
    def __init__(self, mesh: KPoints, dtype: DTypeLike) -> None:
        steps = np.stack(np.unravel_index(mesh.places(mesh.kpoints), mesh.shape), axis=1)
        # The points that are held lie in about half of the planes across the first axis.
        self._box = (int(steps[:, 0].max()) + 1, *mesh.shape[1:])
        self._held = np.ravel_multi_index(tuple(steps.T), self._box)
        first, second, third = (
            _axis_matrix(count, length, shift).astype(dtype)
            for count, length, shift in zip(self._box, mesh.shape, mesh.shift, strict=True)
        )
        # A product turns (k, part) into (part, R), which leaves the part beside the next axis.
        self._stages = [
            (third, self._box[0] * self._box[1]),
            (second, self._box[0]),
            (first[: mesh.shape[0]], 1),
        ]
        self._padded = np.zeros(0, dtype)

    def from_kpoints(self, parts: np.ndarray) -> np.ndarray:
        shape = (int(np.prod(self._box)), *parts.shape[1:])
        if self._padded.shape != shape:
            self._padded = np.zeros(shape, self._padded.dtype)
        values = self._padded
        values[self._held] = parts
        for matrix, batch in self._stages:
            values = matrix @ values.reshape(batch, matrix.shape[1], -1)
        return values.reshape(-1, *parts.shape[2:])

    def to_kpoints(self, values: np.ndarray) -> np.ndarray:
        trailing = values.shape[1:]
        for matrix, batch in reversed(self._stages):
            values = matrix.T @ values.reshape(batch, len(matrix), -1)
        return values.reshape(-1, 2, *trailing)[self._held]


def phases(
    kpoints: np.ndarray, shape: Shape, points: np.ndarray, dtype: DTypeLike = complex
) -> np.ndarray:
    """exp(ikr) for each k-point, at flat grid indices."""
    first, second, third = (
        np.exp(2j * np.pi / length * np.outer(k, np.arange(length)))
        .astype(dtype)
        .take(steps, axis=1)
        for k, length, steps in zip(kpoints.T, shape, np.unravel_index(points, shape), strict=True)
    )
    return first * second * third


def as_parts(values: np.ndarray) -> np.ndarray:
    """Complex (k-points, rows, columns) as real, with the imaginary rows after the real ones."""
    return np.concatenate([values.real, values.imag], axis=1)


def as_real_matrix(matrix: np.ndarray) -> np.ndarray:
    """What acts on `as_parts` as the complex matrices do on the values."""
    halves = (matrix.real, -matrix.imag), (matrix.imag, matrix.real)
    return np.concatenate([np.concatenate(half, axis=-1) for half in halves], axis=-2)


def _axis_matrix(count: int, length: int, shift: int) -> np.ndarray:
    waves = np.exp(2j * np.pi / length * np.outer(np.arange(length), np.arange(count) + shift / 2))
    by_part = as_real_matrix(waves).reshape(2 * length, 2, count)
    return by_part.transpose(0, 2, 1).reshape(2 * length, 2 * count)
