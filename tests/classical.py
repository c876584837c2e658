"""A classical stand-in for the electrons, and short ways to run jobs on it.

Its forces depend a little on its history, as those of an SCF depend on the starting orbitals. A
resume that loses or repeats any of that history therefore leaves the trajectory.
"""

import itertools
import os
import signal
import threading
from dataclasses import replace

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


def periodic_morse(positions, cell, depth=0.015, length=4.4):
    """Energy, forces and stress of Morse bonds that fade out between 6.5 and 8.5 bohr."""
    inverse, (near, far) = np.linalg.inv(cell), (6.5, 8.5)
    reach = np.floor(far * np.linalg.norm(inverse, axis=0) + 0.5).astype(int)
    images = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    fractions = (positions[:, None] - positions) @ inverse
    separations = ((fractions - fractions.round())[:, :, None] + images) @ cell
    distances = np.linalg.norm(separations, axis=-1)
    bonded = (distances > 1e-9) & (distances < far)
    r, separations = distances[bonded], separations[bonded]
    x = np.clip((r - near) / (far - near), 0, 1)
    fade, slope = 1 - x**3 * (10 - 15 * x + 6 * x**2), -30 * (x - x**2) ** 2 / (far - near)
    decay = np.exp(-1.3 * (r - length))
    bond = depth * (decay**2 - 2 * decay)
    pulls = ((2.6 * depth * (decay**2 - decay) * fade - bond * slope) / r)[:, None] * separations
    forces = np.zeros_like(positions)
    np.add.at(forces, np.nonzero(bonded)[0], pulls)
    return bond @ fade / 2, forces, -pulls.T @ separations / 2 / abs(np.linalg.det(cell))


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
    """A cluster, which does not see its images."""

    def __init__(self, job, observer, stage="hybrid"):
        self.job, self.observer, self.stage = job, observer, stage
        self.history, self.done = np.zeros((3, 7)), 0
        self.positions = np.zeros(0)
        self.structure, self.basis_cell = job.structure, job.structure.cell

    def potential(self, positions, cell):
        """Energy, forces and stress."""
        energy, forces = morse(positions, 0.03 if self.stage == "hybrid" else 0.027)
        return energy, forces, -forces.T @ positions / abs(np.linalg.det(cell))

    def renew_basis(self, cell):
        self.basis_cell = np.array(cell)

    def evaluate(self, positions, cell=None, *, stress=False):
        cell = self.structure.cell if cell is None else np.array(cell)
        repeated = np.array_equal(positions, self.positions) and (cell == self.structure.cell).all()
        iterations = 1 if repeated else ITERATIONS - self.done
        for iteration in range(iterations):
            self.done += 1
            self.observer(ScfProgress(self.stage, iteration, 0, 0.0, 1.0, 1e-8, {}))
        self.done = 0
        if not repeated:
            self.history = np.roll(self.history, 1) + np.sin(positions.sum())
            self.positions, self.structure = positions, replace(self.structure, cell=cell)
        energy, forces, tensor = self.potential(positions, cell)
        forces = forces * (1 + 1e-7 * np.sin(self.history[1, 3])) + NET_FORCE
        return Result(
            free_energy=energy,
            zero_smearing_energy=energy,
            energy_terms={"morse": energy},
            forces=forces,
            stress=tensor if stress else None,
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
        saved = {"history": history, "positions": self.positions, "done": self.done * unfinished}
        return saved | {"cell": self.structure.cell, "basis_cell": self.basis_cell}

    def restore(self, snapshot):
        self.history = snapshot["history"].compute()
        self.positions, self.done = snapshot["positions"], snapshot["done"]
        self.structure = replace(self.structure, cell=snapshot.get("cell", self.structure.cell))
        self.basis_cell = snapshot.get("basis_cell", self.basis_cell)


class Crystal(Classical):
    """Periodic. Its semilocal bonds are weaker and longer.

    `pulay`, in Ha, is how fast the energy rises with the logarithm of the volume as a fixed set of
    plane waves grows coarser. It has no effect on the energy in a cell's own basis.
    """

    pulay = 0.0

    def potential(self, positions, cell):
        bonds = (0.015, 4.4) if self.stage == "hybrid" else (0.0135, 4.45)
        energy, forces, stress = periodic_morse(positions, cell, *bonds)
        volume, own = abs(np.linalg.det([cell, self.basis_cell]))
        rise = self.pulay * (volume / own) ** 3
        return energy + (rise - self.pulay) / 3, forces, stress + rise / volume * np.eye(3)


def install(set_attribute=setattr, engine=Classical):
    """Put the stand-in behind the jobs; in a test, pass `monkeypatch.setattr`."""
    sources = {"Si": PseudoSource("morse", "depth 0.03")}
    set_attribute(surface, "checked_sources", lambda structure, settings: sources)
    set_attribute(surface, "new_engine", engine)


def cluster():
    """Five atoms near a minimum of the Morse potential."""
    positions = [[0, 0, 0], [2.3, 0, 0.1], [1.2, 2, 0], [1.1, 0.7, 1.9], [1.2, 0.6, -1.9]]
    return Atoms("Si4C", positions=np.add(positions, 4), cell=[12, 12, 12], pbc=True)


def crystal(repeat=1):
    """Face-centred cubic, near the minimum of `Crystal`, with four atoms before it is repeated."""
    corners = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    return Atoms("Si4", scaled_positions=corners, cell=[3.22] * 3, pbc=True).repeat(repeat)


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
