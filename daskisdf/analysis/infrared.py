"""The infrared spectrum, from the autocorrelation of the dipole's rate of change.

    n(w) alpha(w) = 1 / (6 eps0 c V kT) * integral dt exp(-iwt) <dM/dt(0) . dM/dt(t)>

This has the harmonic quantum correction (Ramirez et al., J. Chem. Phys. 121, 3973 (2004)), with
which a harmonic mode has its quantum intensity at any temperature.
"""

import logging

import numpy as np
import xarray as xr
from scipy import constants

from daskisdf.analysis.frames import (
    Run,
    cells,
    evenly_spaced,
    finite_values,
    opened_dynamics,
    require_positive,
)
from daskisdf.analysis.spectrum import aliasing
from daskisdf.analysis.welch import LEAST_FRAMES, LIGHT, Welch
from daskisdf.errors import InputError

logger = logging.getLogger(__name__)

_JUMP = 0.25  # of a quantum from frame to frame: far more than any vibration gives
_CURRENT = constants.e * constants.angstrom / constants.femto  # C m/s in 1 e angstrom/fs
# The area of a band in m, times the temperature in K, for a mean square of that current.
_AREA = _CURRENT**2 / (12 * constants.epsilon_0 * constants.c**2 * constants.k)


def infrared_spectrum(run: Run, *, resolution: float = 5.0) -> xr.Dataset:
    """The infrared spectrum along `wavenumber` of dynamics that was run with `dipole`.

    `absorption` is the absorption coefficient times the refractive index, in 1/cm. `intensity` is
    the same for one cell, as for a molecule in a box: a band's area is its intensity in km/mol.
    Both average over directions, and have the harmonic quantum correction at the run's mean
    `attrs["temperature"]`. `resolution` is as in `power_spectrum`, and so is `attrs["warning"]`,
    which is also set if the dipole jumps.
    """
    require_positive(resolution, "resolution", "1/cm")
    run = opened_dynamics(run, "temperature")
    if "dipole" not in run.variables:
        raise InputError("The run stored no dipole. Start one with `daskisdf md --dipole`.")
    # Between the outer steps of multiple time steps the hybrid was never evaluated.
    run = run.isel(step=~np.isnan(run["dipole"].values).all(axis=1))
    run, interval = evenly_spaced(run, LEAST_FRAMES + 1, "An infrared spectrum")
    if not (temperature := float(finite_values(run["temperature"]).mean())) > 0:
        raise InputError("The atoms are at rest. An infrared spectrum needs a temperature.")

    # Differences of fractional components do not depend on the branch, even if the cell moves.
    lattices = cells(run)
    quanta = np.einsum("sx,sxv->sv", finite_values(run["dipole"]), np.linalg.inv(lattices))
    middles = (lattices[1:] + lattices[:-1]) / 2
    current = np.einsum("sv,svx->sx", np.diff(quanta, axis=0), middles) / interval

    welch = Welch(len(current), interval, resolution)
    power = sum(welch.power(current[segment]) for segment in welch.segments())
    # A finite difference damps the fast vibrations by this much.
    area = _AREA / temperature * power / np.sinc(welch.wavenumbers * LIGHT * interval) ** 2
    volume = abs(np.linalg.det(lattices)).mean() * constants.angstrom**3
    intensity = area * constants.N_A / constants.kilo
    absorption = area / volume * constants.centi**2
    described = {"temperature": temperature, "quantum_correction": "harmonic"}
    return xr.Dataset(
        {
            "absorption": ("wavenumber", absorption, {"units": "1/cm"}),
            "intensity": ("wavenumber", intensity, {"units": "km/mol cm"}),
        },
        coords={"wavenumber": ("wavenumber", welch.wavenumbers, {"units": "1/cm"})},
        attrs=welch.attributes | described | (_jump(run, quanta) or aliasing(run, interval)),
    )


def _jump(run: xr.Dataset, quanta: np.ndarray) -> dict[str, object]:
    changes = abs(np.diff(quanta, axis=0)).max(axis=1)
    if changes.max() <= _JUMP:
        return {}
    warning = (
        f"The dipole jumps by {changes.max():.2f} of its quantum at step "
        f"{int(run['step'][changes.argmax() + 1])}, which spoils the infrared spectrum. The gap "
        "may have closed there. Take the steps before or after."
    )
    logger.warning(warning)
    return {"warning": warning}
