"""The power spectrum of the velocities, by Welch's method."""

import logging

import numpy as np
import xarray as xr
from ase import units

from daskisdf.analysis.frames import (
    BLOCK_BYTES,
    Run,
    elements,
    evenly_spaced,
    finite_values,
    freedom,
    opened_dynamics,
    require_positive,
)
from daskisdf.analysis.welch import LEAST_FRAMES, LIGHT, Welch

logger = logging.getLogger(__name__)


def power_spectrum(run: Run, *, resolution: float = 5.0) -> xr.Dataset:
    """The mass-weighted spectrum of the velocities: `power` (element, wavenumber) and `total`.

    It is in eV cm, and integrates to the mean kinetic energy; divide by kT/2 for the vibrational
    density of states. Hann-windowed segments of 33.4 ps / `resolution`, in 1/cm, overlap by at
    least half; a shorter run is one segment, and `attrs["resolution"]` is what was reached.
    Frames dt apart fold what lies above 16,678 fs / (cm dt) back to false wavenumbers, and
    `attrs["warning"]` is set if the forces point to that.
    """
    require_positive(resolution, "resolution", "1/cm")
    run = opened_dynamics(run, "velocities")
    run, interval = evenly_spaced(run, LEAST_FRAMES, "A power spectrum")
    welch = Welch(run.sizes["step"], interval, resolution)
    half_masses = run["masses"].values / (2 * units.fs**2)  # eV per (angstrom/fs)^2

    groups, wavenumbers = elements(run), welch.wavenumbers
    power = np.zeros((len(groups), len(wavenumbers)))
    batch = max(1, BLOCK_BYTES // (24 * welch.size))
    for segment in welch.segments():
        velocities = finite_values(run["velocities"].isel(step=segment))
        for row, indices in enumerate(groups.values()):
            for atoms in np.split(indices, range(batch, len(indices), batch)):
                power[row] += welch.power(velocities[:, atoms]) @ half_masses[atoms]
    return xr.Dataset(
        {
            "power": (("element", "wavenumber"), power, {"units": "eV cm"}),
            "total": ("wavenumber", power.sum(axis=0), {"units": "eV cm"}),
        },
        coords={
            "element": list(groups),
            "wavenumber": ("wavenumber", wavenumbers, {"units": "1/cm"}),
        },
        attrs=welch.attributes | aliasing(run, interval),
    )


def aliasing(run: xr.Dataset, interval: float) -> dict[str, object]:
    """A `warning`, if frames so many fs apart miss the fastest vibrations."""
    highest = 1 / (2 * LIGHT * interval)
    if not (typical := _fastest_element(run)) > highest / 2:
        return {}
    warning = (
        f"Frames {interval:g} fs apart show nothing above {highest:.0f} /cm, and the "
        f"forces point to vibrations around {round(typical, -1):.0f} /cm. Faster ones "
        "appear at false, lower wavenumbers. Store frames more often."
    )
    logger.warning(warning)
    return {"warning": warning}


def _fastest_element(run: xr.Dataset) -> float:
    """The largest root-mean-square wavenumber of an element, which no aliasing can hide.

    The second moment of a spectrum is <a^2> / <v^2>, whatever the frames' spacing.
    """
    if "forces" not in run.variables:
        return 0.0
    sample = run[["velocities", "forces"]].isel(step=slice(-256, None)).compute()
    velocities = sample["velocities"].values
    forces = np.einsum("aij,saj->sai", freedom(run).projectors, sample["forces"].values)
    accelerations = forces / run["masses"].values[:, None] * units.fs**2
    counts = np.isfinite(accelerations) & (velocities != 0)
    moments = [
        (accelerations[:, atoms][use] ** 2).sum() / (velocities[:, atoms][use] ** 2).sum()
        for atoms in elements(run).values()
        if (use := counts[:, atoms]).any()
    ]
    return float(np.sqrt(max(moments, default=0.0)) / (2 * np.pi * LIGHT))
