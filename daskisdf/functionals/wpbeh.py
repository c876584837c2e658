"""libxc's wPBEh with its limit on the reduced gradient s moved to where pw.x has it.

wPBEh must not be given an s above 8.57. pw.x leaves s alone up to 8.3. libxc bends it from s = 1
on, with a jump there, which shifts HSE06 energies by some 1e-6 Ha/atom and roughens the potential.
So libxc is handed the gradient that its own bending turns into the wanted one.
"""

from functools import cache

import numpy as np

from daskisdf.functionals.libxc import Derivatives, evaluate_parts
from daskisdf.functionals.parts import WPBEH, Part

# s^2 = sigma / (SIGMA_UNIT density^(8/3))
SIGMA_UNIT = 4 * (3 * np.pi**2) ** (2 / 3)

_LIBXC_LIMIT = 8.572844  # from s = 1 on, libxc uses s - log(1 + exp(s - this))
_LIMIT = 8.57  # a little less, so that the bending can always be undone
_SHARPNESS = 16
_SEAM = 0.9998  # libxc reaches this s both unbent and bent


def evaluate_smoothly(
    parts: tuple[Part, ...], density_sr: np.ndarray, sigma_xr: np.ndarray
) -> Derivatives:
    """As `evaluate_parts`, for positive densities; without spin if wPBEh is among the parts."""
    screened = tuple(part for part in parts if part.libxc_id == WPBEH)
    if not screened or not _libxc_bends_as_expected():
        return evaluate_parts(parts, density_sr, sigma_xr)
    others = tuple(part for part in parts if part.libxc_id != WPBEH)
    energy_r, vrho_sr, vsigma_xr = evaluate_parts(others, density_sr, sigma_xr)

    s = np.sqrt(np.maximum(sigma_xr / (SIGMA_UNIT * density_sr ** (8 / 3)), 1e-30))
    unsaturated = 1 / (1 + (np.minimum(s, 1e10) / _LIMIT) ** _SHARPNESS)
    wanted = np.minimum(s * unsaturated ** (1 / _SHARPNESS), _LIMIT)
    bend = np.where(wanted < _SEAM, 0, np.exp(wanted - _LIBXC_LIMIT))
    given = wanted - np.log1p(-bend)
    stretch = (given / s) ** 2
    log_slope = unsaturated * wanted / (given * (1 - bend))  # d ln(given) / d ln(s)

    energy, vrho, vsigma = evaluate_parts(screened, density_sr, stretch * sigma_xr)
    vrho += 8 / 3 * (1 - log_slope) * vsigma * stretch * sigma_xr / density_sr
    return energy_r + energy, vrho_sr + vrho, vsigma_xr + vsigma * stretch * log_slope


@cache
def _libxc_bends_as_expected() -> bool:
    """A libxc that limits s in another way is taken as it is."""
    s = np.array([[_SEAM, _SEAM - np.log1p(-np.exp(_SEAM - _LIBXC_LIMIT))]])
    unbent, bent = evaluate_parts((Part(WPBEH, 1, 0.11),), np.ones((1, 2)), SIGMA_UNIT * s**2)[0]
    return bool(abs(unbent - bent) < 1e-10)
