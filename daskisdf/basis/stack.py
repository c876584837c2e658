"""The plane waves of several k-points side by side, so that one call serves them all."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from daskisdf.basis.fft import Plan, Transform, batches
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.parallel.kernels import matched


class Stack:
    """Complex functions in arrays by k-point, function and coefficient, filled up with zeros."""

    def __init__(self, members: tuple[PlaneWaves, ...]) -> None:
        self.sizes, shape = [pw.size for pw in members], members[0].shape
        self.kinetic = stacked([pw.kinetic for pw in members])
        miller = stacked([pw.miller for pw in members])
        for waves, pw in zip(miller, members, strict=True):
            # The zeros go to a place of the box that no wave has.
            free = np.bincount(pw.plan.index, minlength=pw.points).argmin()
            waves[pw.size :] = np.unravel_index(free, shape)
        absent = np.arange(max(self.sizes)) >= np.array(self.sizes)[:, None]
        self._plan = Plan(miller, np.where(absent, np.inf, 1), shape, real=False)

    def multiply(self, coefficients: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """The coefficients of functions times a real `factor` on the grid."""
        product, factor = np.zeros_like(coefficients), matched(factor, coefficients).repeat(2)
        kpoints, rows = np.nonzero(coefficients.view(factor.dtype).any(axis=2))
        fft = Transform(self._plan, coefficients.reshape(-1, coefficients.shape[2]))
        for some in batches(len(rows), self._plan.points):
            fft.select(kpoints[some])
            values = fft.to_grid(coefficients[kpoints[some], rows[some]])
            values.view(factor.dtype)[...] *= factor
            product[kpoints[some], rows[some]] = fft.from_grid(values)
        return product


stack_of = lru_cache(maxsize=128)(Stack)


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays along a new first axis, filled up with zeros to one shape."""
    result = np.zeros((len(arrays), *np.max([x.shape for x in arrays], axis=0)), arrays[0].dtype)
    for place, each in zip(result, arrays, strict=True):
        place[tuple(map(slice, each.shape))] = each
    return result
