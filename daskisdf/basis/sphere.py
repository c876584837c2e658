"""The plane waves within a cutoff, and how a function's coefficients are stored."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from daskisdf.basis.grid import Shape, reciprocal, sphere_reach, squared_lengths
from daskisdf.parallel.kernels import precision_like

EVERYTHING = slice(None)


@dataclass(frozen=True)
class Sphere:
    """The waves with |k+G|^2/2 <= cutoff, and the grid they are transformed on.

    A function is sum_G c_G exp(iG.r). A complex one stores the c_G. A real one stores half the
    sphere as pairs of real numbers, scaled by sqrt(2) but for G = 0. Either way the plain dot
    product of two stored vectors is the mean of the functions' product over the cell. The order
    of the waves does not depend on the grid.
    """

    lattice: tuple[float, ...]
    cutoff: float
    shape: Shape
    real: bool
    kpoint: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers rebuild the index arrays once instead of receiving them with every task.
        return _shared, (self.lattice, self.cutoff, self.shape, self.real, self.kpoint)

    def on_grid(self, shape: Shape) -> "Sphere":
        return _shared(self.lattice, self.cutoff, shape, self.real, self.kpoint)

    @cached_property
    def cell(self) -> np.ndarray:
        return np.reshape(self.lattice, (3, 3))

    @cached_property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def miller(self) -> np.ndarray:
        reach = sphere_reach(self.cell, self.cutoff)
        axes = [
            np.arange(math.ceil(-extent - k), math.floor(extent - k) + 1)
            for extent, k in zip(reach, self.kpoint, strict=True)
        ]
        shifted = [axis + k for axis, k in zip(axes, self.kpoint, strict=True)]
        inside = squared_lengths(reciprocal(self.cell), shifted) <= 2 * self.cutoff
        if self.real:
            m1, m2, m3 = np.ix_(*axes)
            inside &= (m3 > 0) | ((m3 == 0) & ((m2 > 0) | ((m2 == 0) & (m1 >= 0))))
        return np.argwhere(inside) + [axis[0] if len(axis) else 0 for axis in axes]

    @cached_property
    def vectors(self) -> np.ndarray:
        """k+G of each wave."""
        return (self.miller + self.kpoint) @ reciprocal(self.cell)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(self.vectors, axis=1)

    @cached_property
    def scale(self) -> np.ndarray:
        return np.where(self.real & self.miller.any(axis=1), math.sqrt(2), 1.0)

    @cached_property
    def kinetic(self) -> np.ndarray:
        """|k+G|^2/2 of each stored number."""
        return self.for_each_number(self.lengths**2 / 2)

    @property
    def numbers_per_wave(self) -> int:
        return 2 if self.real else 1

    @property
    def size(self) -> int:
        return self.numbers_per_wave * len(self.miller)

    def dtype(self, single: bool = False) -> np.dtype:
        return precision_like(float if self.real else complex, single)

    def for_each_number(self, per_wave: np.ndarray) -> np.ndarray:
        return np.repeat(per_wave, self.numbers_per_wave, axis=-1)

    def waves(self, span: slice) -> slice:
        """The waves that a span of stored numbers belongs to."""
        start, stop, _ = span.indices(self.size)
        return slice(start // self.numbers_per_wave, stop // self.numbers_per_wave)

    def pack(self, coefficients: np.ndarray, waves: slice = EVERYTHING) -> np.ndarray:
        """Store complex coefficients."""
        return self.from_complex(coefficients * self.scale[waves].astype(complex))

    def as_complex(self, stored: np.ndarray) -> np.ndarray:
        """A view with one complex number for each wave, scaled as it is stored."""
        return stored.view(np.result_type(stored.dtype, np.complex64))

    def from_complex(self, scaled: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(scaled).view(scaled.real.dtype) if self.real else scaled


@lru_cache(maxsize=1024)
def _shared(*fields: Any) -> Sphere:
    return Sphere(*fields)


def sphere_of(
    cell: np.ndarray, cutoff: float, shape: Shape, real: bool, kpoint: Any = (0.0, 0.0, 0.0)
) -> Sphere:
    return _shared(tuple(cell.ravel().tolist()), cutoff, shape, real, tuple(map(float, kpoint)))
