"""Mean-square displacement and Einstein's diffusion coefficient."""

import numpy as np
import xarray as xr
from scipy import fft

from daskisdf.analysis.frames import (
    BLOCK_BYTES,
    Run,
    cells,
    elements,
    evenly_spaced,
    finite_values,
    freedom,
    opened_dynamics,
    require_count,
)
from daskisdf.errors import InputError

CM2_PER_S = 0.1  # in 1 angstrom^2/fs
LEAST_FRAMES = 8


def mean_square_displacement(
    run: Run, *, fit: tuple[float, float] | None = None, max_frames: int = 4096
) -> xr.Dataset:
    """The mean-square displacement `msd` (element, lag) over all origins, up to half the run.

    `diffusion` is a sixth of its slope between the lags `fit` in fs (by default from a tenth to a
    half of the longest lag), and `diffusion_error` the standard error from the scatter among the
    atoms. It means something only where `exponent`, the slope of log msd against log lag, is near
    1: a solid gives 0 and free flight 2. Fixed atoms are left out. A longer run is thinned evenly
    to `max_frames`. If the cell moves, the fractional coordinates are taken in the mean cell.

    `msd` is in square angstrom, and `diffusion` in cm^2/s with no correction for the cell's size.
    In a long run, shorter lags at which the curve is already straight give a smaller error.
    """
    require_count(max_frames, "max_frames", 2 * LEAST_FRAMES)
    run, interval = evenly_spaced(
        opened_dynamics(run, "positions"), LEAST_FRAMES, "A mean-square displacement"
    )
    stride = -(-run.sizes["step"] // max_frames)
    positions = finite_values(run["positions"].isel(step=slice(None, None, stride)))
    if "cells" in run.variables:
        # Otherwise the cell's breathing would move an atom the more, the further it has wandered.
        lattices = cells(run)[::stride]
        positions = positions @ (np.linalg.inv(lattices) @ lattices.mean(axis=0))
    lags = np.arange(len(positions) // 2 + 1) * stride * interval
    fitted = _fitted_lags(lags, fit)
    batch = max(1, BLOCK_BYTES // (48 * len(positions)))
    of_atoms = np.hstack(
        [
            _over_all_origins(positions[:, start : start + batch], len(lags))
            for start in range(0, positions.shape[1], batch)
        ]
    )
    coefficients = np.polyfit(lags[fitted], of_atoms[fitted], 1)[0] / 6 * CM2_PER_S

    groups = elements(run)
    free = np.asarray(~freedom(run).immobile.all(axis=1))
    msd = np.zeros((len(groups), len(lags)))
    diffusion = np.zeros(len(groups))
    error, exponent = np.full((2, len(groups)), np.nan)
    for row, indices in enumerate(groups.values()):
        atoms = indices[free[indices]]
        if len(atoms) > 0:
            msd[row], diffusion[row] = of_atoms[:, atoms].mean(axis=1), coefficients[atoms].mean()
        if len(atoms) > 1:
            error[row] = coefficients[atoms].std(ddof=1) / np.sqrt(len(atoms))
        if (msd[row, fitted] > 0).all():
            exponent[row] = np.polyfit(np.log(lags[fitted]), np.log(msd[row, fitted]), 1)[0]
    return xr.Dataset(
        {
            "msd": (("element", "lag"), msd, {"units": "angstrom^2"}),
            "diffusion": ("element", diffusion, {"units": "cm^2/s"}),
            "diffusion_error": ("element", error, {"units": "cm^2/s"}),
            "exponent": ("element", exponent, {"units": "1"}),
        },
        coords={"element": list(groups), "lag": ("lag", lags, {"units": "fs"})},
        attrs={"fit": (float(lags[fitted][0]), float(lags[fitted][-1]))},
    )


def _fitted_lags(lags: np.ndarray, fit: tuple[float, float] | None) -> np.ndarray:
    try:
        first, last = (lags[-1] / 10, lags[-1] / 2) if fit is None else map(float, fit)
    except (TypeError, ValueError):
        raise InputError(f"fit must be the first and last lag in fs, not {fit!r}.") from None
    fitted = (lags > 0) & (lags >= first * (1 - 1e-9)) & (lags <= last * (1 + 1e-9))
    if fitted.sum() < 2:
        raise InputError(
            f"fit={fit!r} holds fewer than two lags. They run to {lags[-1]:g} fs in steps of "
            f"{lags[1]:g} fs."
        )
    return fitted


def _over_all_origins(positions: np.ndarray, lags: int) -> np.ndarray:
    """<|r(t + lag) - r(t)|^2> by lag and atom, with its cross term as a correlation by FFT."""
    frames = len(positions)
    moved = positions - positions[0]
    size = fft.next_fast_len(2 * frames, real=True)
    power = (np.abs(fft.rfft(moved, size, axis=0)) ** 2).sum(axis=-1)
    products = fft.irfft(power, size, axis=0)[:lags]
    squares = (moved**2).sum(axis=-1)
    ends = squares.cumsum(axis=0) + squares[::-1].cumsum(axis=0)
    msd = (ends[::-1][:lags] - 2 * products) / (frames - np.arange(lags))[:, None]
    msd[0] = 0
    return np.maximum(msd, 0)
