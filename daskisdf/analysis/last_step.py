"""The last step of dynamics, which only the checkpoint has if it is off the output interval."""

import numpy as np
import xarray as xr
from ase.stress import full_3x3_to_voigt_6_stress

from daskisdf.analysis.frames import Store, freedom, opened
from daskisdf.dynamics.integrator import Integrator, Phase
from daskisdf.dynamics.thermostats import Isolated
from daskisdf.io.store.checkpoints import Marker, State, newest_whole, read_checkpoint
from daskisdf.io.store.files import DamagedStoreError
from daskisdf.io.store.header import located
from daskisdf.units import BOHR, DALTON, FEMTOSECOND, HARTREE, parse_quantity


def last_step(run: xr.Dataset) -> int:
    """The step of the newest checkpoint, or -1."""
    return max((marker["step"] for marker in run.attrs["checkpoints"]), default=-1)


def with_last_step(store: Store, run: xr.Dataset) -> xr.Dataset:
    """The run with the checkpoint's step as one more frame, if that is later than all others."""
    if last_step(run) <= run["step"][-1]:
        return run
    try:
        marker, state = newest_whole(
            [Marker(**entry) for entry in run.attrs["checkpoints"]],
            lambda each: read_checkpoint(located(store), each).load(["job", "phase", "result"]),
        )
    except DamagedStoreError:
        if (newer := opened(store)).attrs["checkpoints"] == run.attrs["checkpoints"]:
            raise
        return with_last_step(store, newer)  # a run that is going removes old checkpoints
    if marker.step <= run["step"][-1]:
        return run
    last = run.isel(step=[-1]).reindex(step=[marker.step])  # NaN where nothing is known
    for name, value in _frame(run, state).items():
        last[name] = last[name].copy(data=np.array([value]))
    return xr.concat([run, last], "step", data_vars="minimal", coords="minimal", compat="override")


def _frame(run: xr.Dataset, state: State) -> dict[str, np.ndarray | float]:
    """A checkpoint in the store's units. Between the hybrid steps of `mts` it has no result."""
    parameters, phase, result = run.attrs["parameters"], Phase(**state["phase"]), state["result"]
    timestep = parse_quantity(parameters["timestep"], "time", "timestep")
    masses = run["masses"].values * DALTON
    integrator = Integrator(masses, freedom(run), Isolated(), timestep, parameters["mts"])
    frame = {
        "time": state["job"]["report"]["time"] / FEMTOSECOND,
        "positions": phase.positions * BOHR,
        "velocities": integrator.observed_velocities(phase) * BOHR * FEMTOSECOND,
    }
    if "cells" in run:
        frame["cells"] = state["job"]["cell"] * BOHR
    if integrator.is_outer(phase.step):
        if "stress" in run:
            frame["stress"] = full_3x3_to_voigt_6_stress(result["stress"]) * HARTREE / BOHR**3
        frame["forces"] = (result["forces"] - result["forces"].mean(axis=0)) * HARTREE / BOHR
        frame["potential_energy"] = result["free_energy"] * HARTREE
        frame["zero_smearing_energy"] = result["zero_smearing_energy"] * HARTREE
    return frame
