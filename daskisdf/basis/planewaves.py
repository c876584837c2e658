"""The plane waves within a cutoff, and the transforms of functions expanded in them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from daskisdf.basis.fft import Plan, Transform, batches
from daskisdf.basis.grid import MILLER_KEY, Shape, reciprocal, sphere_reach, squared_lengths
from daskisdf.parallel.kernels import matched, precision_like, squared_modulus
from daskisdf.parallel.threads import in_parallel, pieces, width


@dataclass(frozen=True)
class PlaneWaves:
    """The plane waves with |k+G|^2/2 <= cutoff, in Ha, and the `shape` of their FFT grid.

    A function is sum_G c_G exp(iG.r). The coefficients of a complex one are the c_G. Those of a
    `real` one are half of them, as pairs of reals, scaled by sqrt(2) but for G = 0. Either way the
    dot product of two functions' coefficients is the mean of their product over the cell. The
    order of the waves does not depend on the grid. Sets of functions have one in each row.

    While a cell is strained the Miller indices stay, which keeps the energy smooth. The cutoff then
    holds in the `unstrained` lattice.
    """

    lattice: tuple[float, ...]
    cutoff: float
    shape: Shape
    real: bool
    kpoint: tuple[float, ...] = (0.0, 0.0, 0.0)
    unstrained: tuple[float, ...] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers rebuild the index arrays once instead of receiving them with every task.
        return _shared, self._fields

    def on_grid(self, shape: Shape) -> "PlaneWaves":
        return self.within(self.cutoff, shape, self.real, self.kpoint)

    def within(
        self, cutoff: float, shape: Shape, real: bool, kpoint: Any = (0.0, 0.0, 0.0)
    ) -> "PlaneWaves":
        """Other plane waves of the same cell, under the same strain."""
        kpoint = tuple(map(float, kpoint))
        return _shared(self.lattice, cutoff, shape, real, kpoint, self.unstrained)

    def strained(self, cell: np.ndarray) -> "PlaneWaves":
        """The same Miller indices in another `cell`."""
        lattice, unstrained = tuple(cell.ravel().tolist()), self.unstrained or self.lattice
        return _shared(lattice, *self._fields[1:-1], unstrained if unstrained != lattice else None)

    @property
    def _fields(self) -> tuple[Any, ...]:
        return self.lattice, self.cutoff, self.shape, self.real, self.kpoint, self.unstrained

    @cached_property
    def unstrained_cell(self) -> np.ndarray:
        return np.reshape(self.unstrained or self.lattice, (3, 3))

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
        if self.unstrained:
            return self.strained(self.unstrained_cell).miller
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
        """k+G of each wave, in 1/bohr."""
        return (self.miller + self.kpoint) @ reciprocal(self.cell)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(self.vectors, axis=1)

    @cached_property
    def scale(self) -> np.ndarray:
        return np.where(self.real & self.miller.any(axis=1), math.sqrt(2), 1.0)

    @cached_property
    def kinetic(self) -> np.ndarray:
        """|k+G|^2/2 of each coefficient, in Ha."""
        return self.per_coefficient(self.lengths**2 / 2)

    @property
    def per_wave(self) -> int:
        """The number of coefficients of one wave."""
        return 2 if self.real else 1

    @property
    def size(self) -> int:
        return self.per_wave * len(self.miller)

    def dtype(self, single: bool = False) -> np.dtype:
        return precision_like(float if self.real else complex, single)

    def per_coefficient(self, of_waves: np.ndarray) -> np.ndarray:
        return np.repeat(of_waves, self.per_wave, axis=-1)

    def directional_sum(self, weights: np.ndarray) -> np.ndarray:
        """The 3 x 3 sum of w u u, for a weight w per coefficient and the unit vectors u of k+G."""
        squares = np.where(self.lengths > 0, self.lengths**2, np.inf)
        by_wave = weights.reshape(-1, self.per_wave).sum(axis=1) / squares
        return (self.vectors.T * by_wave) @ self.vectors

    def among(self, fewer: "PlaneWaves") -> np.ndarray:
        """Whether each coefficient is one of those of a lower cutoff."""
        return _among(self, fewer)

    def waves(self, span: slice) -> slice:
        """The waves that a span of coefficients belongs to."""
        return slice(span.start // self.per_wave, span.stop // self.per_wave)

    def as_complex(self, coefficients: np.ndarray) -> np.ndarray:
        """A view with one complex number per wave, which keeps the `scale`."""
        return coefficients.view(np.result_type(coefficients.dtype, np.complex64))

    def from_complex(self, scaled: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(scaled).view(scaled.real.dtype) if self.real else scaled

    @cached_property
    def plan(self) -> Plan:
        if self.unstrained:
            return self.strained(self.unstrained_cell).plan
        return Plan(self.miller, self.scale, self.shape, self.real)

    def to_grid(self, coefficients: np.ndarray) -> np.ndarray:
        """The values of functions on the flattened grid."""
        values = np.empty((len(coefficients), self.points), coefficients.dtype)
        self._in_batches(
            values, lambda fft, rows: np.copyto(values[rows], fft.to_grid(coefficients[rows]))
        )
        return values

    def from_grid(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of functions on the grid; what lies beyond the cutoff is dropped."""
        result = np.empty((len(values), self.size), values.dtype)
        self._in_batches(
            values, lambda fft, rows: np.copyto(result[rows], fft.from_grid(values[rows]))
        )
        return result

    def multiply(self, coefficients: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """The coefficients of functions times a real `factor` on the grid."""
        product = np.empty_like(coefficients)
        # For complex values, scaling the pairs of reals is faster than a mixed product.
        factor = matched(factor, product) if self.real else matched(factor, product).repeat(2)

        def multiply(fft: Transform, rows: slice) -> None:
            values = fft.to_grid(coefficients[rows])
            values.view(factor.dtype)[...] *= factor
            product[rows] = fft.from_grid(values)

        self._in_batches(product, multiply)
        return product

    def summed_squares(self, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """sum_n w_n |f_n(r)|^2 on the grid."""
        used = coefficients if weights.all() else coefficients[weights != 0]
        weights = matched(weights[weights != 0], coefficients)

        def squares(fft: Transform, rows: slice) -> np.ndarray:
            return np.dot(weights[rows], squared_modulus(fft.to_grid(used[rows])))

        return np.zeros(self.points) + self._in_batches(used, squares)

    def _in_batches(self, functions: np.ndarray, work: Callable[[Transform, slice], Any]) -> Any:
        """The sum of `work` over batches of the rows of `functions`, with the threads at hand."""

        def summed(share: slice) -> Any:
            fft, total = Transform(self.plan, functions[share]), 0
            for rows in batches(share.stop - share.start, self.points):
                if (
                    part := work(fft, slice(share.start + rows.start, share.start + rows.stop))
                ) is not None:
                    total += part
            return total

        return sum(in_parallel(summed, pieces(len(functions), width(len(functions) * self.points))))


@lru_cache(maxsize=4)
def _among(more: PlaneWaves, fewer: PlaneWaves) -> np.ndarray:
    keys = (each.miller @ MILLER_KEY for each in (more, fewer))
    return more.per_coefficient(np.isin(*keys))


def _shared(lattice: tuple[float, ...], *fields: Any) -> PlaneWaves:
    return _of_lattice(lattice)(*fields)


@lru_cache(maxsize=4)  # a cell that moves must not fill the memory
def _of_lattice(lattice: tuple[float, ...]) -> Callable[..., PlaneWaves]:
    return lru_cache(maxsize=4096)(partial(PlaneWaves, lattice))


def plane_waves_of(
    cell: np.ndarray, cutoff: float, shape: Shape, real: bool, kpoint: Any = (0.0, 0.0, 0.0)
) -> PlaneWaves:
    """The `PlaneWaves` of a cell in bohr, at a fractional k-point. Equal ones are one object."""
    lattice = tuple(cell.ravel().tolist())
    return _shared(lattice, cutoff, shape, real, tuple(map(float, kpoint)), None)
