"""Choose frames of a run and read them in blocks of bounded size."""

import os
from collections.abc import Iterator
from numbers import Integral

import numpy as np
import xarray as xr
from ase.data import chemical_symbols

from daskisdf.dynamics.constraints import Freedom
from daskisdf.errors import InputError
from daskisdf.io.store import open_run
from daskisdf.io.store.variables import VECTOR_FRAMES
from daskisdf.units import FEMTOSECOND, parse_quantity

Store = str | os.PathLike[str]
Run = xr.Dataset | Store

BLOCK_BYTES = 2**23


def opened(run: Run, *variables: str) -> xr.Dataset:
    """The run as a dataset that has at least one frame of each of `variables`."""
    if not isinstance(run, xr.Dataset):
        run = open_run(run)
    if "step" not in run.sizes:
        raise InputError("This dataset has no step dimension. Pick one frame as isel(step=[n]).")
    if run.sizes["step"] == 0:
        raise InputError("The run holds no frame yet. Wait for its first step, or resume it.")
    if missing := [name for name in variables if name not in run.variables]:
        raise InputError(f"The run has no {' or '.join(missing)}. Give a run of `daskisdf md`.")
    return run


def opened_dynamics(run: Run, *variables: str) -> xr.Dataset:
    """As `opened`, for an analysis in which the steps must be steps in time."""
    run = opened(run)
    if (kind := run.attrs.get("kind", "md")) != "md":
        raise InputError(f"This is a run of `daskisdf {kind}`. Give a run of `daskisdf md`.")
    return opened(run, "time", *variables)


def after(run: xr.Dataset, skip: str | float) -> xr.Dataset:
    """The run without its first `skip`, such as "1 ps" or a number in fs."""
    start = parse_quantity(skip, "time", "skip") / FEMTOSECOND
    if start == 0:
        return run
    if run.attrs["kind"] != "md":
        raise InputError("skip is for dynamics, and this run has no time. Leave it out.")
    times = run["time"].values
    first = int(np.searchsorted(times, start * (1 - 1e-12)))
    if start < 0 or first == len(times):
        raise InputError(f"skip must lie between 0 and the end of the run, {times[-1]:g} fs.")
    return run.isel(step=slice(first, None))


def elements(run: xr.Dataset) -> dict[str, np.ndarray]:
    """The indices of each element's atoms, in alphabetical order."""
    symbols = np.array([chemical_symbols[number] for number in run["numbers"].values])
    return {str(symbol): np.flatnonzero(symbols == symbol) for symbol in np.unique(symbols)}


def cells(run: xr.Dataset) -> np.ndarray:
    """The lattice vectors of each frame in angstrom, as (step, 3, 3), whether they move or not."""
    if "cells" in run.variables:
        return finite_values(run["cells"])
    return np.broadcast_to(run["cell"].values, (run.sizes["step"], 3, 3))


def last_cell(run: xr.Dataset) -> np.ndarray:
    return cells(run.isel(step=[-1]))[0] if "cells" in run.variables else run["cell"].values


def held(run: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Which Cartesian and which fractional coordinates of each atom were held still."""
    none = np.zeros((run.sizes["atom"], 3), dtype=bool)
    return np.asarray(run.get("fixed", none)), np.asarray(run.get("fixed_scaled", none))


def freedom(run: xr.Dataset) -> Freedom:
    """The free directions, in the cell of the last frame."""
    return Freedom.of(last_cell(run), *held(run))


def evenly_spaced(run: xr.Dataset, least: int, purpose: str) -> tuple[xr.Dataset, float]:
    """The frames on the output interval, and that interval in fs.

    A last frame that comes early, off the interval, is left out.
    """
    gaps = np.diff(run["time"].values)
    if len(gaps) > 1 and gaps[-1] < gaps[0] * (1 - 1e-6):
        run, gaps = run.isel(step=slice(None, -1)), gaps[:-1]
    if len(gaps) + 1 < least:
        raise InputError(
            f"{purpose} needs at least {least} evenly spaced frames and the run has "
            f"{len(gaps) + 1}. Run more steps."
        )
    if not gaps[0] > 0 or not np.allclose(gaps, gaps[0], rtol=1e-6, atol=0):
        raise InputError(
            f"{purpose} needs evenly spaced frames, but these lie {gaps.min():g} to "
            f"{gaps.max():g} fs apart. Select an even stretch with run.sel(step=slice(a, b))."
        )
    return run, float(gaps.mean())


def block_length(run: xr.Dataset | xr.DataArray) -> int:
    """The frames in about BLOCK_BYTES of one vector per atom, in whole chunks of the store."""
    return VECTOR_FRAMES * max(1, BLOCK_BYTES // (24 * run.sizes["atom"] * VECTOR_FRAMES))


def block_slices(run: xr.Dataset | xr.DataArray) -> Iterator[slice]:
    length = block_length(run)
    return (slice(start, start + length) for start in range(0, run.sizes["step"], length))


def finite_values(array: xr.DataArray) -> np.ndarray:
    values = np.asarray(array.values, dtype=float)
    if not np.isfinite(values).all():
        raise InputError(
            f"Some {array.name} are not numbers: the run blew up or its store is damaged. "
            "Select the steps before that with run.sel(step=slice(0, n))."
        )
    return values


def require_count(value: int, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_positive(value: float, name: str, unit: str) -> None:
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise InputError(f"{name} must be a positive number in {unit}, not {value!r}.")
