"""The slope of the conserved energy."""

import numpy as np
import xarray as xr
from ase import units
from scipy import fft

from daskisdf.analysis.frames import Run, opened_dynamics
from daskisdf.errors import InputError


def energy_drift(run: Run) -> xr.Dataset:
    """The least-squares line through the conserved energy per atom.

    Gives `slope` and its standard error `slope_error` in Ha/atom/ps, the root-mean-square
    `fluctuation` about the line, and along `time` the `change` since the first frame and the
    `line`. Frames without an energy, as between the outer steps of multiple time steps, are
    left out. The error allows for the autocorrelation of the frames. A slope is a drift only when
    the run spans many vibrations.
    """
    run = opened_dynamics(run, "conserved_energy")
    energies = run["conserved_energy"].values
    known = ~np.isnan(energies)
    if known.sum() < 3:
        raise InputError(
            f"An energy drift needs at least 3 frames with an energy and the run has "
            f"{known.sum()}. Run more steps."
        )
    if np.isinf(energies).any():
        raise InputError("The conserved energy is infinite in some frames: the run blew up.")
    times = run["time"].values[known]
    change = (energies[known] - energies[known][0]) / (units.Hartree * run.sizes["atom"])
    picoseconds = (times - times.mean()) / 1000
    spread = picoseconds @ picoseconds
    slope = picoseconds @ change / spread
    line = change.mean() + slope * picoseconds
    residuals = change - line
    variance = residuals @ residuals / (len(times) - 2)
    error = np.sqrt(variance / spread * _correlated_frames(residuals))
    return xr.Dataset(
        {
            "slope": ((), slope, {"units": "Ha/atom/ps"}),
            "slope_error": ((), error, {"units": "Ha/atom/ps"}),
            "fluctuation": ((), residuals.std(), {"units": "Ha/atom"}),
            "change": ("time", change, {"units": "Ha/atom"}),
            "line": ("time", line, {"units": "Ha/atom"}),
        },
        coords={"time": ("time", times, {"units": "fs"})},
    )


def _correlated_frames(residuals: np.ndarray) -> float:
    """How many frames count as one: the autocorrelation, summed out to its first zero.

    Successive energies are far from independent, so the textbook error of a slope is too small.
    """
    size = 2 * len(residuals)
    covariance = fft.irfft(np.abs(fft.rfft(residuals, size)) ** 2)[: len(residuals)]
    if covariance[0] == 0:
        return 1.0
    return float(1 + 2 * covariance[1 : np.argmax(covariance <= 0)].sum() / covariance[0])
