"""FFTs between plane-wave coefficients and a grid, skipping the lines that hold no wave."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ducc0.fft import c2c, c2r, r2c

from daskisdf.basis.grid import Shape
from daskisdf.parallel.kernels import matched

# Grid points in one batch of transforms, so that it stays in the cache.
BATCH_POINTS = 2**17
# Waves that span more of their grid than this are faster in one plain transform.
_WORTH_SKIPPING = 0.8


def batches(count: int, points: int) -> Iterator[slice]:
    """Slices of `count` functions of `points` grid points, each of which fits in the cache."""
    size = max(1, BATCH_POINTS // points)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class Plan:
    """Where each plane wave lies in the FFT box, and which lines of the box hold any.

    Complex waves may have a first axis over k-points. A `scale` of infinity marks one as absent.
    """

    def __init__(self, miller: np.ndarray, scale: np.ndarray, shape: Shape, real: bool) -> None:
        n1, n2, n3 = self.shape = shape
        self.real, self.scale, self.points = real, scale, n1 * n2 * n3
        self.box = (n1, n2, n3 // 2 + 1 if real else n3)
        # A real function has coefficients in half of this plane, and the FFT needs all of it.
        self.plane = np.flatnonzero(miller[:, 2] == 0) if real else np.zeros(0, int)
        mirrored = -miller.reshape(-1, 3)[self.plane]
        self.index, self.mirror = (
            np.ravel_multi_index(tuple(np.moveaxis(each, -1, 0)), self.box, mode="wrap")
            for each in (miller, mirrored)
        )
        waves = np.vstack([miller[np.isfinite(scale)], mirrored])
        filled2, filled3 = (_filled(waves[:, axis], shape[axis]) for axis in (1, 2))
        every = slice(None)
        self.passes = [(1, (every, every, s2, s3)) for s2 in filled2 for s3 in filled3]
        self.passes += [(2, (every, every, every, s3)) for s3 in filled3]
        self.axes: tuple[int, ...] = (3,)
        if np.ptp(waves[:, 1]) + 1 > _WORTH_SKIPPING * n2:
            self.passes, self.axes = [], (1, 2, 3)


class Transform:
    """Work space for batches of FFTs of functions `like` those given.

    What `to_grid` returns lasts until the next call.
    """

    def __init__(self, plan: Plan, like: np.ndarray) -> None:
        self._plan, batch = plan, max(1, min(BATCH_POINTS // plan.points, len(like)))
        self._box = np.empty((batch, *plan.box), np.result_type(like.dtype, np.complex64))
        self._values = np.empty((batch, *plan.shape), like.dtype) if plan.real else self._box
        offsets = np.arange(batch)[:, None] * self._box[0].size
        self._offsets, self._mirror = offsets, offsets + plan.mirror
        self._scales = [
            matched(x, like) for x in (1 / plan.scale, _finite(plan.scale) / plan.points)
        ]
        self.select(np.zeros(batch, int) if plan.index.ndim > 1 else ...)

    def select(self, kpoints: Any) -> None:
        """Say which of the plan's k-points each of the next functions belongs to."""
        index = self._plan.index[kpoints]
        self._index = index + (self._offsets if index.ndim == 1 else self._offsets[: len(index)])
        self._unscale, self._rescale = (each[kpoints] for each in self._scales)

    def to_grid(self, coefficients: np.ndarray) -> np.ndarray:
        plan, count = self._plan, len(coefficients)
        box, flat, values = self._box[:count], self._box.reshape(-1), self._values[:count]
        plain = coefficients.view(box.dtype) * self._unscale
        box.view(np.uint8).fill(0)
        flat[self._index[:count].ravel()] = plain.ravel()
        flat[self._mirror[:count].ravel()] = plain[:, plan.plane].conj().ravel()
        for axis, region in plan.passes:
            c2c(box[region], axes=(axis,), forward=False, out=box[region])
        if plan.real:
            c2r(box, plan.axes, plan.shape[2], False, out=values, allow_overwriting_input=True)
        else:
            c2c(box, axes=plan.axes, forward=False, out=values)
        return values.reshape(count, -1)

    def from_grid(self, values: np.ndarray) -> np.ndarray:
        plan, count = self._plan, len(values)
        box = self._box[:count]
        (r2c if plan.real else c2c)(values.reshape(count, *plan.shape), axes=plan.axes, out=box)
        for axis, region in reversed(plan.passes):
            c2c(box[region], axes=(axis,), out=box[region])
        if plan.real:
            box.imag[:, 0, 0, 0] = 0
        return (box.take(self._index[:count]) * self._rescale).view(values.dtype)


def convolve(values: np.ndarray, kernel: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """A batch of 3D functions convolved, by default in place; `kernel` covers their FFT."""
    out = values if out is None else out
    if np.iscomplexobj(values):
        c2c(values, axes=(1, 2, 3), out=out)
        out *= kernel
        return c2c(out, axes=(1, 2, 3), forward=False, out=out)
    box = r2c(values, axes=(1, 2, 3))
    box *= kernel
    size = values.shape[3]
    return c2r(box, (1, 2, 3), size, forward=False, out=out, allow_overwriting_input=True)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _filled(indices: np.ndarray, length: int) -> list[slice]:
    """The stretches of an axis that Miller indices fall on."""
    low, high = min(int(indices.min()), 0), max(int(indices.max()), 0)
    if high - low + 1 >= length - 1 and low < 0:
        return [slice(None)]
    return [slice(0, high + 1)] + ([slice(length + low, length)] if low < 0 else [])
