"""The semilocal energy density and its derivatives, made safe for vacuum and empty spins."""

from dataclasses import replace
from functools import partial

import numpy as np

from daskisdf.functionals.libxc import Derivatives
from daskisdf.functionals.lyp import polarized_lyp
from daskisdf.functionals.parts import (
    BECKE_88,
    LYP,
    PBE_CORRELATION,
    PBESOL_CORRELATION,
    PW92,
    PW92_MORE_DIGITS,
    Part,
)
from daskisdf.functionals.table import evaluate_from_table
from daskisdf.functionals.vacuum import (
    SPIN_CORRELATION,
    SPIN_EXCHANGE,
    SPIN_LYP,
    WITHOUT_SPIN,
    Kernel,
    Thresholds,
    outside_vacuum,
    with_limited_gradient,
)
from daskisdf.functionals.wpbeh import evaluate_smoothly

# As in pw.x, |zeta| <= 1 - 1e-6 in correlation: the potential of an empty spin diverges at 1.
LEAST_SPIN_SHARE = 0.5e-6
_ON_PW92 = (PBE_CORRELATION, PBESOL_CORRELATION)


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
        kernel, thresholds = _kernel(parts, tabulated), _suited(WITHOUT_SPIN, parts)
        energy_r, vrho_sr, vsigma_xr = outside_vacuum(kernel, thresholds, density_sr, sigma)
    else:
        energy_r, vrho_sr, vsigma_xr = _polarized(parts, density_sr, sigma, tabulated)
    return energy_r, vrho_sr, None if sigma_xr is None else vsigma_xr


def _polarized(
    parts: tuple[Part, ...], density_sr: np.ndarray, sigma_xr: np.ndarray, tabulated: bool
) -> Derivatives:
    exchange = _kernel(tuple(part for part in parts if part.is_exchange), tabulated)
    total_r = density_sr.sum(axis=0)
    least_r = LEAST_SPIN_SHARE * np.abs(total_r)
    up_r = np.clip(density_sr[0], least_r, total_r - least_r)
    clamped_sr = np.stack([up_r, total_r - up_r])
    others = tuple(part for part in parts if not part.is_exchange and part.libxc_id != LYP)
    energy_r, vrho_sr, vsigma_xr = outside_vacuum(
        _kernel(others, False), SPIN_CORRELATION, clamped_sr, sigma_xr
    )
    if weight := sum(part.weight for part in parts if part.libxc_id == LYP):
        lyp = outside_vacuum(polarized_lyp, SPIN_LYP, np.maximum(density_sr, 0), sigma_xr)
        for total, values in zip((energy_r, vrho_sr, vsigma_xr), lyp, strict=True):
            total += weight * values
    # Exchange does not couple the spins: E[up, down] = (E[2 up] + E[2 down]) / 2.
    thresholds = _suited(SPIN_EXCHANGE, parts)
    if _has_becke(parts):
        exchange = partial(with_limited_gradient, exchange)
    for spin in range(2):
        energy, vrho, vsigma = outside_vacuum(
            exchange, thresholds, 2 * density_sr[spin, None], 4 * sigma_xr[2 * spin, None]
        )
        energy_r += energy / 2
        vrho_sr[spin] += vrho[0]
        vsigma_xr[2 * spin] += 2 * vsigma[0]
    return energy_r, vrho_sr, vsigma_xr


def _has_becke(parts: tuple[Part, ...]) -> bool:
    return any(part.libxc_id == BECKE_88 for part in parts)


def _suited(thresholds: Thresholds, parts: tuple[Part, ...]) -> Thresholds:
    # Becke's correction goes with the gradient and not the density, so the derivative of its fade
    # is a spike that slows the SCF. pw.x has none.
    return replace(thresholds, differentiated=False) if _has_becke(parts) else thresholds


def _kernel(parts: tuple[Part, ...], tabulated: bool) -> Kernel:
    # pw.x builds PBE on PW92 as published, libxc on constants with more digits: 1e-7 Ha/electron.
    if weight := sum(part.weight for part in parts if part.libxc_id in _ON_PW92):
        parts += (Part(PW92, weight), Part(PW92_MORE_DIGITS, -weight))
    # LDA is cheap as it is, and Perdew-Zunger has a kink at rs = 1 that a spline would smear.
    tabulated = tabulated and any(part.needs_gradient for part in parts)
    return partial(evaluate_from_table if tabulated else evaluate_smoothly, parts)
