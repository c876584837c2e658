"""What becomes of a functional where there are hardly any electrons.

pw.x drops the gradient correction below a density and below a gradient. That hardly changes the
energy, but moves empty states that reach into the vacuum by 1e-3 Ha, so the same thresholds hold
here. A step can stall a tight SCF, so the correction fades out around them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daskisdf.functionals.libxc import Derivatives

VACUUM = 1e-10  # up to this density there is neither energy nor potential
FADE = 1.5  # the correction is gone this factor below a threshold, and whole this factor above
# k in 1/bohr is well above the decay of any bound density. Above n0 the limit soon has no effect.
_STEEPEST, _THIN = 20.0, 1e-6

Kernel = Callable[[np.ndarray, np.ndarray], Derivatives]


@dataclass(frozen=True)
class Thresholds:
    """`differentiated` says whether the potential holds the derivative of the fade itself."""

    density: float
    gradient: float | None
    differentiated: bool = True


WITHOUT_SPIN = Thresholds(1e-6, 1e-5)
SPIN_EXCHANGE = Thresholds(2e-10, 2e-10)  # for twice the density of one spin
# With spin, exchange goes on where correlation fades, and no longer cancels the fade's derivative.
# pw.x has no such term, and it would move the empty states away from pw.x's again.
SPIN_CORRELATION = Thresholds(1e-6, 1e-6, differentiated=False)
# LYP depends on each spin's gradient, which need not vanish where that of the total density does.
SPIN_LYP = Thresholds(1e-6, None, differentiated=False)


def outside_vacuum(
    kernel: Kernel, thresholds: Thresholds, density_sr: np.ndarray, sigma_xr: np.ndarray
) -> Derivatives:
    """The kernel where there are electrons. A NaN does not pass for vacuum."""
    vacuum_r = density_sr.sum(axis=0) <= VACUUM
    if not vacuum_r.any():
        return _faded(kernel, thresholds, density_sr, sigma_xr)
    results = np.zeros(vacuum_r.shape), np.zeros(density_sr.shape), np.zeros(sigma_xr.shape)
    index = np.flatnonzero(~vacuum_r)
    values = _faded(kernel, thresholds, density_sr[:, index], sigma_xr[:, index])
    for result, value in zip(results, values, strict=True):
        result[..., index] = value
    return results


def with_limited_gradient(
    kernel: Kernel, density_sr: np.ndarray, sigma_xr: np.ndarray
) -> Derivatives:
    """The `kernel` of one density, whose gradient levels off at k n (1 + n / n0).

    Where a mixed density crosses zero, Becke's potential goes as -|grad n| / n, and binds states.
    """
    thickness = density_sr / _THIN
    excess = (sigma_xr / (_STEEPEST * density_sr * (1 + thickness)) ** 2) ** 2
    share = 1 / np.sqrt(1 + excess)
    energy_r, vrho_sr, vsigma_xr = kernel(density_sr, share * sigma_xr)
    limit_slope = (1 + 2 * thickness) / (density_sr * (1 + thickness))  # of its logarithm
    vrho_sr = vrho_sr + 2 * vsigma_xr * sigma_xr * excess * share**3 * limit_slope
    return energy_r, vrho_sr, vsigma_xr * share**3


def _faded(
    kernel: Kernel, thresholds: Thresholds, density_sr: np.ndarray, sigma_xr: np.ndarray
) -> Derivatives:
    shares_x = np.array([1.0] if len(sigma_xr) == 1 else [1.0, 2.0, 1.0])[:, None]
    total_r, square_r = density_sr.sum(axis=0), (shares_x * sigma_xr).sum(axis=0)
    gradient = thresholds.gradient
    if gradient is None:  # every point is far above the threshold
        gradient, square_r = 1 / FADE**2, np.ones_like(square_r)
    low_r = (total_r < thresholds.density * FADE) | (square_r < (gradient * FADE) ** 2)
    gone_r = (total_r <= thresholds.density / FADE) | (square_r <= (gradient / FADE) ** 2)
    energy_r, vrho_sr, vsigma_xr = kernel(density_sr, np.where(gone_r, 0, sigma_xr))
    vsigma_xr[:, gone_r] = 0

    index = np.flatnonzero(low_r & ~gone_r)
    if not len(index):
        return energy_r, vrho_sr, vsigma_xr
    uniform, vuniform, _ = kernel(density_sr[:, index], np.zeros((len(sigma_xr), len(index))))
    by_density, density_slope = _step(total_r[index], thresholds.density, FADE)
    by_square, square_slope = _step(square_r[index], gradient**2, FADE**2)
    kept, correction = by_density * by_square, energy_r[index] - uniform
    energy_r[index] = uniform + kept * correction
    vrho_sr[:, index] = vuniform + kept * (vrho_sr[:, index] - vuniform)
    vsigma_xr[:, index] *= kept
    if thresholds.differentiated:
        vrho_sr[:, index] += density_slope * by_square * correction
        vsigma_xr[:, index] += shares_x * by_density * square_slope * correction
    return energy_r, vrho_sr, vsigma_xr


def _step(value: np.ndarray, middle: float, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """A smooth step in the logarithm of the value, and its derivative."""
    width = 2 * np.log(factor)
    x = np.clip(0.5 + np.log(value / middle) / width, 0, 1)
    return x * x * (3 - 2 * x), 6 * x * (1 - x) / (width * value)
