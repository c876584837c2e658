"""Jobs that go on from their store if there is one."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from ase import Atoms
from study import Data, Study, tell

from daskisdf import InputError, jobs, open_run
from daskisdf.io.atoms import results_of
from daskisdf.jobs.outcome import Outcome
from daskisdf.jobs.parameters import MdParameters, ResumeParameters, ScfParameters
from daskisdf.progress import ScfProgress
from daskisdf.settings import Settings

_STOPPED = 75


def single_point(store: Path, atoms: Atoms, settings: Data) -> Data:
    """The calculator's `results`, in eV and angstrom."""
    electrons, parameters = Settings.parse(settings), ScfParameters(store=str(store))
    if store.exists():
        stored = jobs.stored_job(store)
        # A store keeps the orbitals that it started from, and not their source.
        same_settings = stored.settings == electrons.replace(start_from=None)
        _require_same(store, stored.atoms, atoms, same_settings)
        job = partial(jobs.resume, store)
    else:
        job = partial(jobs.run_scf, atoms, electrons, parameters)
    return results_of(_finished(partial(job, observer=_tell_iteration)).result)


def trajectory(
    study: Study, name: str, atoms: Atoms, settings: Data, **dynamics: Any
) -> xr.Dataset:
    """The frames from 0 to `steps`. Runs with the same seed start with the same velocities."""
    store = study.path(f"{name}.zarr")
    electrons = Settings.parse(study.pseudopotentials | settings)
    parameters = MdParameters(store=str(store), **dynamics)
    if not store.exists():
        tell(f"{name}: starting")
        _finished(partial(jobs.run_md, atoms, electrons, parameters))
    else:
        job = jobs.stored_job(store)
        stored = job.parameters.replace(steps=parameters.steps)
        same_settings = (job.settings, stored) == (electrons, parameters.explicit())
        _require_same(store, job.atoms, atoms, same_settings)
        if open_run(store).sizes["step"] <= parameters.steps:
            tell(f"{name}: resuming")
            _finished(partial(jobs.resume, store, ResumeParameters(steps=parameters.steps)))
    return open_run(store).isel(step=slice(parameters.steps + 1))


def _require_same(store: Path, stored: Atoms, atoms: Atoms, same_settings: bool) -> None:
    same_atoms = len(stored) == len(atoms) and np.allclose(stored.positions, atoms.positions)
    if not (same_settings and same_atoms):
        what = "atoms" if same_settings else "settings"
        raise InputError(f"{store} has other {what}. Remove it, or choose another --output.")


def _finished(job: Callable[[], Outcome]) -> Outcome:
    if not (outcome := job()).finished:
        tell(f"Stopped by {outcome.stopped_by}. The same command goes on from here.")
        sys.exit(_STOPPED)
    return outcome


def _tell_iteration(progress: Any) -> None:
    if isinstance(progress, ScfProgress):
        tell(
            f"  {sum(progress.seconds.values()):.0f} s: iteration {progress.iteration}, "
            f"{progress.exchange_builds} builds, error {progress.error:.1e} Ha/atom"
        )
