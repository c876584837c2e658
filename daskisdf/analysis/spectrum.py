"""The power spectrum of the velocities, by Welch's method."""

import logging

import numpy as np
import xarray as xr
from ase import units
from scipy import constants, fft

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

logger = logging.getLogger(__name__)

LIGHT = constants.c * 1e-13  # cm/fs
PADDING = 4  # points per resolved frequency, so that peaks are drawn at their height


def power_spectrum(run: Run, *, resolution: float = 5.0) -> xr.Dataset:
    """The mass-weighted spectrum of the velocities: `power` (element, wavenumber) and `total`.

    It integrates over wavenumber to the mean kinetic energy. Hann-windowed segments, long enough
    for `resolution` in 1/cm, overlap by at least half; a shorter run is one segment, and
    `attrs["resolution"]` is what was reached. `attrs["warning"]` is set if the frames lie too far
    apart for the fastest vibrations.
    """
    require_positive(resolution, "resolution", "1/cm")
    run, interval = evenly_spaced(opened_dynamics(run, "velocities"), 8, "A power spectrum")
    frames = run.sizes["step"]
    length = int(np.clip(np.ceil(1 / (LIGHT * interval * resolution)), 8, frames))
    segments = 1 + int(np.ceil(2 * (frames - length) / length))
    size = 2 * fft.next_fast_len(PADDING * length // 2, real=True)
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    half_masses = run["masses"].values / (2 * units.fs**2)  # eV per (angstrom/fs)^2

    groups = elements(run)
    power = np.zeros((len(groups), size // 2 + 1))
    batch = max(1, BLOCK_BYTES // (24 * size))
    for start in np.linspace(0, frames - length, segments).round().astype(int):
        velocities = finite_values(run["velocities"].isel(step=slice(start, start + length)))
        for row, indices in enumerate(groups.values()):
            for atoms in np.split(indices, range(batch, len(indices), batch)):
                amplitudes = fft.rfft(velocities[:, atoms] * window[:, None, None], size, axis=0)
                power[row] += (np.abs(amplitudes) ** 2).sum(axis=-1) @ half_masses[atoms]
    power *= 2 * LIGHT * interval / (segments * (window**2).sum())

    wavenumbers = fft.rfftfreq(size, LIGHT * interval)
    attrs: dict[str, object] = {"resolution": 1 / (LIGHT * interval * length), "segments": segments}
    if (typical := _fastest_element(run)) > wavenumbers[-1] / 2:
        attrs["warning"] = (
            f"Frames {interval:g} fs apart show nothing above {wavenumbers[-1]:.0f} /cm, and the "
            f"forces point to vibrations around {round(typical, -1):.0f} /cm. Faster ones "
            "appear at false, lower wavenumbers. Store frames more often."
        )
        logger.warning(attrs["warning"])
    return xr.Dataset(
        {
            "power": (("element", "wavenumber"), power, {"units": "eV cm"}),
            "total": ("wavenumber", power.sum(axis=0), {"units": "eV cm"}),
        },
        coords={
            "element": list(groups),
            "wavenumber": ("wavenumber", wavenumbers, {"units": "1/cm"}),
        },
        attrs=attrs,
    )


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
