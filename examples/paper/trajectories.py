"""Dynamics that goes on from its store if there is one."""

import sys
from typing import Any

import xarray as xr
from ase import Atoms
from study import Study, tell

from daskisdf import InputError, jobs, open_run
from daskisdf.jobs.parameters import MdParameters, ResumeParameters
from daskisdf.settings import Settings

_STOPPED = 75


def trajectory(
    study: Study, name: str, atoms: Atoms, settings: dict[str, Any], **dynamics: Any
) -> xr.Dataset:
    """The frames from 0 to `steps`. Runs with the same seed start with the same velocities."""
    store = study.path(f"{name}.zarr")
    electrons = Settings.parse(settings | study.pseudopotentials)
    parameters = MdParameters(store=str(store), **dynamics)
    outcome = None
    if not store.exists():
        tell(f"{name}: starting")
        outcome = jobs.run_md(atoms, electrons, parameters)
    else:
        job = jobs.stored_job(store)
        stored = job.parameters.replace(steps=parameters.steps)
        if (job.settings, stored) != (electrons, parameters.explicit()):
            raise InputError(f"{store} has other settings. Remove it, or choose another --output.")
        if open_run(store).sizes["step"] <= parameters.steps:
            tell(f"{name}: resuming")
            outcome = jobs.resume(store, ResumeParameters(steps=parameters.steps))
    if outcome is not None and not outcome.finished:
        tell(f"Stopped by {outcome.stopped_by}. The same command goes on from here.")
        sys.exit(_STOPPED)
    return open_run(store).isel(step=slice(parameters.steps + 1))
