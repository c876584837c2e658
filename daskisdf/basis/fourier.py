"""Fourier transforms between a sphere and its grid, skipping the lines that hold no wave."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from ducc0.fft import c2c, c2r, r2c

from daskisdf.basis.sphere import Sphere
from daskisdf.parallel.kernels import is_single, matched, squared_modulus

# Grid points in one batch of transforms, so that it stays in the cache.
BATCH_POINTS = 2**17
# A sphere that spans more of its grid than this is faster in one plain transform.
_WORTH_SKIPPING = 0.8


def batches(count: int, points: int) -> Iterator[slice]:
    size = max(1, BATCH_POINTS // points)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class _Plan:
    """Where the waves of a sphere lie in the box of its transform, and the lines that hold any."""

    def __init__(self, sphere: Sphere) -> None:
        n1, n2, n3 = sphere.shape
        self.box = (n1, n2, n3 // 2 + 1 if sphere.real else n3)
        miller = sphere.miller
        # A real function stores half of this plane, and the transform needs all of it.
        self.plane = np.flatnonzero(miller[:, 2] == 0) if sphere.real else np.zeros(0, int)
        mirrored = -miller[self.plane]
        self.index, self.mirror = (
            np.ravel_multi_index(tuple(each.T), self.box, mode="wrap")
            for each in (miller, mirrored)
        )
        waves = np.vstack([miller, mirrored])
        filled2, filled3 = (_filled(waves[:, axis], sphere.shape[axis]) for axis in (1, 2))
        every = slice(None)
        self.passes = [(1, (every, every, s2, s3)) for s2 in filled2 for s3 in filled3]
        self.passes += [(2, (every, every, every, s3)) for s3 in filled3]
        self.axes: tuple[int, ...] = (3,)
        if np.ptp(waves[:, 1]) + 1 > _WORTH_SKIPPING * n2:
            self.passes, self.axes = [], (1, 2, 3)


_plan = lru_cache(maxsize=512)(_Plan)


class Transform:
    """Work space for batches of transforms. What `to_grid` returns lasts until the next call."""

    def __init__(self, sphere: Sphere, like: np.ndarray) -> None:
        self._sphere, plan = sphere, _plan(sphere)
        batch = max(1, min(BATCH_POINTS // sphere.points, len(like)))
        dtype = sphere.dtype(is_single(like.dtype))
        self._box = np.empty((batch, *plan.box), np.result_type(dtype, np.complex64))
        self._values = np.empty((batch, *sphere.shape), dtype) if sphere.real else self._box
        offsets = np.arange(batch)[:, None] * self._box[0].size
        self._index, self._mirror = offsets + plan.index, offsets + plan.mirror
        self._plane, self._passes = plan.plane, plan.passes
        self._axes = plan.axes
        self._unscale = matched(1 / sphere.scale, like)
        self._rescale = matched(sphere.scale / sphere.points, like)

    def to_grid(self, stored: np.ndarray) -> np.ndarray:
        count = len(stored)
        box, flat = self._box[:count], self._box.reshape(-1)
        coefficients = self._sphere.as_complex(stored) * self._unscale
        box.view(np.uint8).fill(0)
        flat[self._index[:count].ravel()] = coefficients.ravel()
        if self._sphere.real:
            flat[self._mirror[:count].ravel()] = coefficients[:, self._plane].conj().ravel()
        for axis, region in self._passes:
            c2c(box[region], axes=(axis,), forward=False, out=box[region])
        values = self._values[:count]
        if self._sphere.real:
            c2r(box, self._axes, values.shape[3], False, out=values, allow_overwriting_input=True)
        else:
            c2c(box, axes=self._axes, forward=False, out=values)
        return values.reshape(count, -1)

    def to_sphere(self, values: np.ndarray) -> np.ndarray:
        count = len(values)
        box = self._box[:count]
        first = r2c if self._sphere.real else c2c
        first(values.reshape(count, *self._sphere.shape), axes=self._axes, out=box)
        for axis, region in reversed(self._passes):
            c2c(box[region], axes=(axis,), out=box[region])
        if self._sphere.real:
            box.imag[:, 0, 0, 0] = 0
        return self._sphere.from_complex(box.take(self._index[:count]) * self._rescale)


def to_grid(stored: np.ndarray, sphere: Sphere) -> np.ndarray:
    """The values of stored functions on the flattened grid."""
    transform = Transform(sphere, stored)
    values = np.empty((len(stored), sphere.points), stored.dtype)
    for batch in batches(len(stored), sphere.points):
        values[batch] = transform.to_grid(stored[batch])
    return values


def to_sphere(values: np.ndarray, sphere: Sphere) -> np.ndarray:
    """The part of functions on the grid that lies within the sphere."""
    transform = Transform(sphere, values)
    stored = np.empty((len(values), sphere.size), values.dtype)
    for batch in batches(len(values), sphere.points):
        stored[batch] = transform.to_sphere(values[batch])
    return stored


def multiply(stored: np.ndarray, sphere: Sphere, factor: np.ndarray) -> np.ndarray:
    """Stored functions times a real function on the grid."""
    transform = Transform(sphere, stored)
    # For complex values, scaling the pairs of reals is faster than a mixed product.
    factor = matched(factor, stored) if sphere.real else matched(factor, stored).repeat(2)
    product = np.empty_like(stored)
    for batch in batches(len(stored), sphere.points):
        values = transform.to_grid(stored[batch])
        values.view(factor.dtype)[...] *= factor
        product[batch] = transform.to_sphere(values)
    return product


def summed_squares(stored: np.ndarray, sphere: Sphere, weights: np.ndarray) -> np.ndarray:
    """sum_n w_n |f_n(r)|^2 on the grid."""
    stored, weights = stored[weights != 0], matched(weights[weights != 0], stored)
    transform = Transform(sphere, stored)
    total = np.zeros(sphere.points, weights.dtype)
    for batch in batches(len(stored), sphere.points):
        squares = squared_modulus(transform.to_grid(stored[batch]))
        total += np.dot(weights[batch], squares)
    return total.astype(float)


def convolve(values: np.ndarray, kernel: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Convolve a batch of 3D functions, by default in place; `kernel` covers their transform."""
    out = values if out is None else out
    if np.iscomplexobj(values):
        c2c(values, axes=(1, 2, 3), out=out)
        out *= kernel
        return c2c(out, axes=(1, 2, 3), forward=False, out=out)
    box = r2c(values, axes=(1, 2, 3))
    box *= kernel
    size = values.shape[3]
    return c2r(box, (1, 2, 3), size, forward=False, out=out, allow_overwriting_input=True)


def _filled(indices: np.ndarray, length: int) -> list[slice]:
    """The stretches of an axis that Miller indices fall on."""
    low, high = min(int(indices.min()), 0), max(int(indices.max()), 0)
    if high - low + 1 >= length - 1 and low < 0:
        return [slice(None)]
    return [slice(0, high + 1)] + ([slice(length + low, length)] if low < 0 else [])
