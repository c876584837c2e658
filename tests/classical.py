"""A classical stand-in for the electrons, and short ways to run jobs on it.

Its forces depend a little on its history, as those of an SCF depend on the starting orbitals. A
resume that loses or repeats any of that history therefore leaves the trajectory.
"""

import itertools
import os
import signal
import threading

import dask.array as da
import numpy as np
import xarray as xr
from ase import Atoms, units
from ase.calculators.calculator import Calculator

from daskisdf import jobs
from daskisdf.jobs import surface
from daskisdf.jobs.parameters import MdParameters, ResumeParameters
from daskisdf.progress import ScfProgress, StepProgress
from daskisdf.pseudo import PseudoSource
from daskisdf.scf.result import ExchangeReport, Result
from daskisdf.settings import Settings

SETTINGS = Settings(ecut="5 Ha")
ITERATIONS = 3
NET_FORCE = np.array([1e-4, -2e-4, 3e-4])  # as from the grid
ENSEMBLES = {
    "nve": {},
    "nose-hoover": {"ensemble": "nvt", "thermostat": "nose-hoover", "thermostat_mass": 85000},
    "chain": {"ensemble": "nvt"},
    "csvr": {"ensemble": "nvt", "thermostat": "csvr"},
    "mts": {"mts": 3},
    "mts-csvr": {"mts": 3, "ensemble": "nvt", "thermostat": "csvr"},
}


def morse(positions, depth=0.03):
    """Energy and forces of Morse bonds between all pairs, in atomic units."""
    separations = positions[:, None] - positions
    distances = np.linalg.norm(separations, axis=-1) + np.diag(np.full(len(positions), 1e3))
    decay = np.exp(-0.8 * (distances - 4.4))
    pull = 2 * depth * 0.8 * (decay**2 - decay) / distances
    return depth * (decay**2 - 2 * decay).sum() / 2, (pull[..., None] * separations).sum(axis=1)


class Morse(Calculator):
    """The same potential for ASE's own integrators and optimisers."""

    implemented_properties = ("energy", "forces")

    def __init__(self, net_force=0.0):
        super().__init__()
        self.net_force = net_force

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        energy, forces = morse(atoms.positions / units.Bohr)
        forces = (forces + self.net_force) * units.Ha / units.Bohr
        self.results = {"energy": energy * units.Ha, "forces": forces}


class Classical:
    def __init__(self, job, observer, stage="hybrid"):
        self.job, self.observer, self.stage = job, observer, stage
        self.history, self.done = np.zeros((3, 7)), 0
        self.positions = np.zeros(0)

    def evaluate(self, positions):
        repeated = np.array_equal(positions, self.positions)
        iterations = 1 if repeated else ITERATIONS - self.done
        for iteration in range(iterations):
            self.done += 1
            self.observer(ScfProgress(self.stage, iteration, 0, 0.0, 1.0, 1e-8, {}))
        self.done = 0
        if not repeated:
            self.history = np.roll(self.history, 1) + np.sin(positions.sum())
            self.positions = positions
        energy, forces = morse(positions, 0.03 if self.stage == "hybrid" else 0.027)
        forces = forces * (1 + 1e-7 * np.sin(self.history[1, 3])) + NET_FORCE
        return Result(
            free_energy=energy,
            zero_smearing_energy=energy,
            energy_terms={"morse": energy},
            forces=forces,
            eigenvalues=np.full((1, 1, 2), energy),
            occupations=np.full((1, 1, 2), 2.0),
            fermi_level=energy,
            magnetization=0.0,
            kpoints=np.zeros((1, 3)),
            kpoint_weights=np.ones(1),
            density=np.full((1, 2, 2, 2), -energy),
            functional=self.stage,
            real_orbitals=True,
            exchange=ExchangeReport("isdf", 5.0, (2, 2, 2), (), fit_error=self.fit_error()),
            error=0.0,
            iterations=iterations,
            semilocal_iterations=0,
            exchange_builds=2,
            seconds={self.stage: 1.0},
        )

    def fit_error(self):
        return 1e-5

    def semilocal(self):
        return type(self)(self.job, self.observer, "semilocal")

    def guide_with(self, semilocal):
        pass

    def snapshot(self, unfinished=False):
        history = da.from_array(self.history, chunks=((3,), (3, 4)))
        return {"history": history, "positions": self.positions, "done": self.done * unfinished}

    def restore(self, snapshot):
        self.history = snapshot["history"].compute()
        self.positions, self.done = snapshot["positions"], snapshot["done"]


def install(set_attribute=setattr):
    """Put the stand-in behind the jobs; in a test, pass `monkeypatch.setattr`."""
    sources = {"Si": PseudoSource("morse", "depth 0.03")}
    set_attribute(surface, "checked_sources", lambda structure, settings: sources)
    set_attribute(surface, "new_engine", Classical)


def cluster():
    """Five atoms near a minimum of the Morse potential."""
    positions = [[0, 0, 0], [2.3, 0, 0.1], [1.2, 2, 0], [1.1, 0.7, 1.9], [1.2, 0.6, -1.9]]
    return Atoms("Si4C", positions=np.add(positions, 4), cell=[12, 12, 12], pbc=True)


def md(store, steps, atoms=None, observer=None, settings=SETTINGS, **parameters):
    parameters = MdParameters(store=store, steps=steps, **{"temperature": 300, **parameters})
    return jobs.run_md(atoms or cluster(), settings, parameters, observer=observer)


def resume(store, observer=None, **parameters):
    return jobs.resume(store, ResumeParameters(**parameters), observer=observer)


def frames(store):
    """As a user without daskisdf reads them."""
    return xr.open_zarr(store, chunks=None).load()


def assert_same_frames(store, other):
    xr.testing.assert_equal(frames(store), frames(other))


def after_step(step, action, stage=None):
    """An observer that calls `action` once: after `step`, or in the next SCF of that `stage`."""
    seen = {"step": -1, "acted": False}

    def observer(progress):
        if isinstance(progress, StepProgress):
            seen["step"] = progress.step
        here = getattr(progress, "stage", None) == stage and seen["step"] >= step
        if here and not seen["acted"]:
            seen["acted"] = True
            action()

    return observer


def sending(number=signal.SIGTERM):
    return lambda: os.kill(os.getpid(), number)


def resume_until_killed(store, steps, syncs=None, seconds=None, from_step=0):
    """For a child process: SIGKILL after so many fsyncs, or so long after it first computes.

    With `from_step`, the seconds count from the end of that step.
    """
    die, count, fsync = sending(signal.SIGKILL), itertools.count(), os.fsync
    os.fsync = lambda descriptor: die() if next(count) == syncs else fsync(descriptor)
    timer = threading.Timer(seconds or 0, die)

    def observer(progress):
        step = getattr(progress, "step", 0)
        if seconds is not None and timer.ident is None and step >= from_step:
            timer.start()
        if step == steps - 1:
            die()

    resume(store, observer, steps=steps)
