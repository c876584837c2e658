"""LYP correlation with spin, as Johnson, Gill and Pople write it (J. Chem. Phys. 98, 5612 (1993)).

The functional is smooth where one spin's density vanishes and its gradient does not. libxc's
potential errs there by up to thousands of Ha, and the SCF of a radical then diverges.
"""

import numpy as np

from daskisdf.functionals.libxc import Derivatives

_A, _B, _C, _D = 0.04918, 0.132, 0.2533, 0.349
_KINETIC = 2 ** (11 / 3) * 0.3 * (3 * np.pi**2) ** (2 / 3)


def polarized_lyp(density_sr: np.ndarray, sigma_xr: np.ndarray) -> Derivatives:
    """As `evaluate_parts`, for two densities that are not negative."""
    own, other = density_sr, density_sr[::-1]
    total, product = density_sr.sum(axis=0), density_sr.prod(axis=0)
    radius = 1 / np.cbrt(total)
    screen = 1 / (1 + _D * radius)
    delta = radius * (_C + _D * screen)
    delta_slope = ((_D * radius * screen) ** 2 - delta) / (3 * total)
    omega = -_A * _B * np.exp(-_C * radius) * screen * radius**11

    # The energy is local + omega (product x inner + outer).
    local = -4 * _A * screen / total
    kinetic_sr = _KINETIC * own ** (5 / 3)
    like_sr, unlike = sigma_xr[::2], sigma_xr[1]
    like_factor_sr = (1 - 3 * delta - (delta - 11) * own / total) / 9
    unlike_factor = (47 - 7 * delta) / 9
    inner = (kinetic_sr * own + like_factor_sr * like_sr).sum(axis=0) + unlike_factor * unlike
    outer = -(other**2 * like_sr).sum(axis=0) - 4 / 3 * total**2 * unlike
    rest = omega * (product * inner + outer)

    mean = (own * like_sr).sum(axis=0) / total
    inner_by_delta = -(3 * like_sr.sum(axis=0) + mean + 7 * unlike) / 9
    inner_slope_sr = 8 / 3 * kinetic_sr - (delta - 11) * (like_sr - mean) / (9 * total)
    inner_slope_sr += inner_by_delta * delta_slope
    outer_slope_sr = -2 * own * like_sr[::-1] - 8 / 3 * total * unlike
    vrho_sr = local * (other + product * (_D * radius * screen / 3 - 1) / total)
    vrho_sr += rest * (delta - 11) / (3 * total)
    vrho_sr += omega * (other * inner + product * inner_slope_sr + outer_slope_sr)
    up, down = omega * (product * like_factor_sr - other**2)
    mixed = omega * (product * unlike_factor - 4 / 3 * total**2)
    return local * product + rest, vrho_sr, np.stack([up, mixed, down])
