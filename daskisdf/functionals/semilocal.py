"""The semilocal energy density and its derivatives, made safe for vacuum and empty spins."""

from collections.abc import Callable
from functools import partial

import numpy as np

from daskisdf.functionals.definitions import Part
from daskisdf.functionals.libxc import Derivatives
from daskisdf.functionals.table import evaluate_from_table
from daskisdf.functionals.wpbeh import evaluate_smoothly

VACUUM = 1e-10
# pw.x drops the gradient correction below a density of 1e-6, where it would turn noise into
# potential. A step there stalls a tight SCF, so the correction fades out between these two.
FADE_BELOW, FADE_ABOVE = 2.5e-7, 4e-6
# As in pw.x, |zeta| <= 1 - 1e-6 in correlation: the potential of an empty spin diverges at 1.
LEAST_SPIN_SHARE = 0.5e-6

Kernel = Callable[[np.ndarray, np.ndarray], Derivatives]


def evaluate(
    parts: tuple[Part, ...],
    density_sr: np.ndarray,
    sigma_xr: np.ndarray | None = None,
    *,
    tabulated: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The energy per volume, and its derivatives by each density and each sigma.

    `density_sr` has one row (the total) or two (up, down); `sigma_xr` has the products of their
    gradients, one row or three (up up, up down, down down), and may be None for LDA and HF.
    `tabulated` takes what it can from a spline table: everything but correlation with spin.
    """
    spins, points = density_sr.shape
    if sigma_xr is None and any(part.needs_gradient for part in parts):
        raise ValueError("a gradient-corrected functional needs sigma")
    sigma = np.zeros((2 * spins - 1, points)) if sigma_xr is None else sigma_xr
    if spins == 1:
        energy_r, vrho_sr, vsigma_xr = _outside_vacuum(parts, density_sr, sigma, tabulated)
    else:
        energy_r, vrho_sr, vsigma_xr = _polarized(parts, density_sr, sigma, tabulated)
    return energy_r, vrho_sr, None if sigma_xr is None else vsigma_xr


def _polarized(
    parts: tuple[Part, ...], density_sr: np.ndarray, sigma_xr: np.ndarray, tabulated: bool
) -> Derivatives:
    exchange = tuple(part for part in parts if part.is_exchange)
    correlation = tuple(part for part in parts if not part.is_exchange)
    total_r = density_sr.sum(axis=0)
    least_r = LEAST_SPIN_SHARE * np.abs(total_r)
    up_r = np.clip(density_sr[0], least_r, total_r - least_r)
    clamped_sr = np.stack([up_r, total_r - up_r])
    energy_r, vrho_sr, vsigma_xr = _outside_vacuum(correlation, clamped_sr, sigma_xr, False)
    # Exchange does not couple the spins: E[up, down] = (E[2 up] + E[2 down]) / 2.
    for spin in range(2):
        energy, vrho, vsigma = _outside_vacuum(
            exchange, 2 * density_sr[spin, None], 4 * sigma_xr[2 * spin, None], tabulated
        )
        energy_r += energy / 2
        vrho_sr[spin] += vrho[0]
        vsigma_xr[2 * spin] += 2 * vsigma[0]
    return energy_r, vrho_sr, vsigma_xr


def _outside_vacuum(
    parts: tuple[Part, ...], density_sr: np.ndarray, sigma_xr: np.ndarray, tabulated: bool
) -> Derivatives:
    # LDA is cheap as it is, and Perdew-Zunger has a kink at rs = 1 that a spline would smear.
    tabulated = tabulated and any(part.needs_gradient for part in parts)
    kernel = partial(evaluate_from_table if tabulated else evaluate_smoothly, parts)
    total_r = density_sr.sum(axis=0)
    if total_r.min(initial=np.inf) >= FADE_ABOVE:
        return kernel(density_sr, sigma_xr)
    results = np.zeros_like(total_r), np.zeros(density_sr.shape), np.zeros(sigma_xr.shape)
    # Written so that a NaN goes to the kernel and comes back, and does not pass for vacuum.
    for where, function in (
        (~(total_r < FADE_ABOVE), kernel),
        ((total_r < FADE_ABOVE) & (total_r > FADE_BELOW), partial(_fading, kernel)),
        ((total_r <= FADE_BELOW) & (total_r > VACUUM), partial(_uniform, kernel)),
    ):
        index = np.flatnonzero(where)
        values = function(density_sr.take(index, axis=1), sigma_xr.take(index, axis=1))
        for result, value in zip(results, values, strict=True):
            result[..., index] = value
    return results


def _uniform(kernel: Kernel, density_sr: np.ndarray, sigma_xr: np.ndarray) -> Derivatives:
    """The kernel without its gradient correction."""
    zero_xr = np.zeros_like(sigma_xr)
    energy_r, vrho_sr, _ = kernel(density_sr, zero_xr)
    return energy_r, vrho_sr, zero_xr


def _fading(kernel: Kernel, density_sr: np.ndarray, sigma_xr: np.ndarray) -> Derivatives:
    """The gradient correction times a smooth step in the logarithm of the density."""
    total_r = density_sr.sum(axis=0)
    width = np.log(FADE_ABOVE / FADE_BELOW)
    x = np.log(total_r / FADE_BELOW) / width
    step, slope = x * x * (3 - 2 * x), 6 * x * (1 - x) / (width * total_r)
    energy_r, vrho_sr, vsigma_xr = kernel(density_sr, sigma_xr)
    uniform_r, vuniform_sr, _ = _uniform(kernel, density_sr, sigma_xr)
    correction_r = energy_r - uniform_r
    return (
        uniform_r + step * correction_r,
        vuniform_sr + step * (vrho_sr - vuniform_sr) + slope * correction_r,
        step * vsigma_xr,
    )
