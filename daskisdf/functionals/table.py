"""A bicubic spline through libxc's values without spin, many times faster than libxc itself.

It holds energy / density^(4/3) over ln(density) and ln(1 + s^2 / S2_SCALE). The potentials are the
exact derivatives of the spline, so forces remain the derivatives of the energy.
"""

from functools import lru_cache

import numpy as np

from daskisdf.functionals.libxc import Derivatives
from daskisdf.functionals.parts import HJS_PBESOL, Part
from daskisdf.functionals.wpbeh import SIGMA_UNIT, evaluate_smoothly

S2_SCALE = 0.05
LOWEST_LOG_DENSITY, DENSITY_STEP, DENSITY_CELLS = -23.2, 0.2, 145  # from 1e-10 to 300
GRADIENT_STEP, GRADIENT_CELLS = 0.05, 300  # up to s = 400
_LEAST_HJS_GRADIENT = 0.1  # that hole has odd powers of s, which a spline in s^2 misses below it
_BATCH = 8192


def evaluate_from_table(
    parts: tuple[Part, ...], density_sr: np.ndarray, sigma_xr: np.ndarray
) -> Derivatives:
    """As `evaluate_smoothly`, which is left the points outside the table."""
    table = _table(parts)
    results = np.empty((3, density_sr.shape[1]))
    inside = np.empty(density_sr.shape[1], dtype=bool)
    for start in range(0, len(inside), _BATCH):
        batch = slice(start, start + _BATCH)
        inside[batch] = _interpolate(
            table, density_sr[0, batch], sigma_xr[0, batch], results[:, batch]
        )
    if any(part.libxc_id == HJS_PBESOL for part in parts):
        least = SIGMA_UNIT * _LEAST_HJS_GRADIENT**2 * density_sr[0] ** (8 / 3)
        inside &= (sigma_xr[0] == 0) | (sigma_xr[0] > least)
    if not inside.all():
        rest = np.flatnonzero(~inside)
        results[:, rest] = np.vstack(
            evaluate_smoothly(parts, density_sr[:, rest], sigma_xr[:, rest])
        )
    return results[0], results[1:2], results[2:]


def _interpolate(
    table: np.ndarray, density: np.ndarray, sigma: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Fills `out` with the energy and its two derivatives, and tells which points are valid."""
    log_density = np.log(density)
    uniform = np.exp(4 / 3 * log_density)
    per_sigma = 1 / (SIGMA_UNIT * S2_SCALE * uniform * uniform)
    scaled = sigma * per_sigma
    x = (log_density - LOWEST_LOG_DENSITY) / DENSITY_STEP
    y = np.log(1 + scaled) / GRADIENT_STEP
    inside = (x >= 0) & (x < DENSITY_CELLS) & (y >= 0) & (y < GRADIENT_CELLS)
    x, y = np.where(inside, x, 0), np.where(inside, y, 0)
    row, column = np.floor(x), np.floor(y)
    x -= row
    y -= column
    cells = (row * GRADIENT_CELLS + column).astype(np.intp)

    values, slopes = zip(
        *(_cubic(powers.take(cells, axis=1, mode="clip"), y) for powers in table), strict=True
    )
    factor, by_x = _cubic(values, x)
    by_y = ((slopes[3] * x + slopes[2]) * x + slopes[1]) * x + slopes[0]
    by_scaled = by_y / (GRADIENT_STEP * (1 + scaled))
    out[0] = uniform * factor
    out[1] = uniform / density * (4 / 3 * (factor - 2 * scaled * by_scaled) + by_x / DENSITY_STEP)
    out[2] = uniform * by_scaled * per_sigma
    return inside


def _cubic(c: np.ndarray | tuple[np.ndarray, ...], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the slope of the cubic with the coefficients c, by Horner's rule."""
    slope = c[3] * x
    value = slope + c[2]
    slope += value
    slope *= x
    value *= x
    value += c[1]
    slope += value
    value *= x
    value += c[0]
    return value, slope


@lru_cache(maxsize=16)
def _table(parts: tuple[Part, ...]) -> np.ndarray:
    """The coefficient of x^i y^j in each cell, as [i, j, cell]."""
    density = np.exp(LOWEST_LOG_DENSITY + DENSITY_STEP * np.arange(DENSITY_CELLS + 1))[:, None]
    s2 = S2_SCALE * np.expm1(GRADIENT_STEP * np.arange(GRADIENT_CELLS + 1))
    density, sigma = np.broadcast_arrays(density, SIGMA_UNIT * density ** (8 / 3) * s2)
    energy = evaluate_smoothly(parts, density.reshape(1, -1), sigma.reshape(1, -1))[0]
    factor = energy.reshape(density.shape) / density ** (4 / 3)
    by_gradient = _spline(factor.T)  # [j, column, row]
    both = _spline(np.moveaxis(by_gradient, 2, 0))  # [i, row, j, column]
    return both.transpose(0, 2, 1, 3).reshape(4, 4, -1)


def _spline(values: np.ndarray) -> np.ndarray:
    """The not-a-knot spline along the first axis at unit spacing, as [power, cell, ...]."""
    knots = len(values)
    system = 4 * np.eye(knots) + np.eye(knots, k=1) + np.eye(knots, k=-1)
    system[0, :3] = system[-1, -3:] = 1, -2, 1
    bends = np.zeros_like(values)
    bends[1:-1] = 6 * np.diff(values, 2, axis=0)
    curvature = np.linalg.solve(system, bends.reshape(knots, -1)).reshape(values.shape)
    left, right = curvature[:-1], curvature[1:]
    slope = np.diff(values, axis=0) - (2 * left + right) / 6
    return np.stack([values[:-1], slope, left / 2, (right - left) / 6])
