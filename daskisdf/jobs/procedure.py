"""What scf, relax and md have in common: steps that either happen whole or not at all."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from daskisdf.errors import ConvergenceError
from daskisdf.io.atoms import method_of
from daskisdf.jobs import surface
from daskisdf.jobs.iterations import Iterations
from daskisdf.jobs.job import Job
from daskisdf.jobs.results import parts_of, result_from
from daskisdf.jobs.watches import FitWatch
from daskisdf.progress import Observer, StepProgress
from daskisdf.scf.result import Result
from daskisdf.units import BOHR, HARTREE

if TYPE_CHECKING:
    from daskisdf.io.store.checkpoints import State
    from daskisdf.scf.born_oppenheimer import BornOppenheimer

UNFINISHED, FINISHED, UNCONVERGED = "unfinished", "finished", "unconverged"


class Explosion(Exception):
    """Dynamics has become unstable. `remedy` is the flag of a shorter time step."""

    remedy: str


class Procedure(ABC):
    """The steps of a job. It is made from the job and its checkpoint without computing anything.

    `step` is the last finished one, -1 at first. `result` belongs to it; between the hybrid steps
    of `mts` there is none. `method` describes the last result that was computed here.
    `_cell` is the last step's, in bohr, and None in a job whose cell is fixed.
    """

    def __init__(self, job: Job, state: "State | None") -> None:
        self.job, self._freedom = job, job.freedom
        self.method: Mapping[str, Any] = {}
        self.is_resumed = state is not None
        self._stored = state or {}
        self._last_result = {n: self._stored.get(n, {}) for n in ("electrons", "result")}
        saved = self._stored.get("job", {})
        self.step: int = saved.get("step", -1)
        self._cell: np.ndarray | None = saved.get("cell")
        self._fit = FitWatch(**self._stored.get("fit", {}))
        self._iterations = Iterations(self._stored.get("iterations", {}))
        self._report: Mapping[str, Any] | None = saved.get("report")
        is_current = self._last_result["electrons"].get("step") == self.step
        self.result = result_from(self._last_result) if is_current else None

    @property
    @abstractmethod
    def status(self) -> str: ...

    @property
    @abstractmethod
    def atoms(self) -> Atoms: ...

    @abstractmethod
    def advance(self) -> Mapping[str, Any] | None:
        """Take the next step, and give its frame if it has one. After `Explosion` it is spent."""

    @property
    def last(self) -> StepProgress | None:
        if self._report is None:
            return None
        return StepProgress(
            **self._report,
            step=self.step,
            total_steps=getattr(self.job.parameters, "steps", 0),
            atoms=len(self.job.system["numbers"]),
        )

    @property
    def in_doubt(self) -> bool:
        """Whether the last step may be the start of an explosion, and so no good checkpoint."""
        return False

    def connect(self, observer: Observer) -> None:
        """Set up the calculation of the electrons, as the checkpoint left it."""
        self._calculation = self._new_engine(observer)
        if "engine" in self._stored:
            self._calculation.restore(dict(self._stored["engine"]))

    def state(self) -> dict[str, Mapping[str, Any]]:
        """The parts of a checkpoint. Before step 0 it holds the unconverged orbitals."""
        return {
            "job": {"step": self.step, "report": self._report, "cell": self._cell},
            "fit": vars(self._fit),
            "iterations": self._iterations.kept,
            **self._last_result,
            "engine": self._calculation.snapshot(unfinished=self.step < 0),
        }

    def failure(self) -> str:
        """Why the status is UNCONVERGED."""
        raise NotImplementedError

    def _new_engine(self, observer: Observer) -> "BornOppenheimer":
        return surface.new_engine(self.job, self._iterations.watching(observer))

    def _atoms_at(self, positions: np.ndarray, velocities: np.ndarray | None = None) -> Atoms:
        """From atomic units, in the last step's cell."""
        atoms = self.job.atoms_at(positions, velocities)
        if self._cell is not None:
            atoms.set_cell(self._cell * BOHR, apply_constraint=False)
        return atoms

    def _finish_step(
        self, positions: np.ndarray, result: Result | None, cell: np.ndarray | None = None
    ) -> None:
        """A job whose cell moves gives it at every step."""
        self.step += 1
        self.result, self._cell = result, cell
        if result is None:
            return
        self.method = method_of(result)
        self._iterations.keep()
        self._last_result = parts_of(result, self.step, positions)
        if cell is not None:
            self._last_result["electrons"] = {**self._last_result["electrons"], "cell": cell}
        self._fit.see(self.step, self._fit_error, self.job.settings.fit_tolerance)

    def _frame(self, positions: np.ndarray) -> dict[str, Any]:
        """The last step in the store's units. What was not computed is NaN."""
        result, fit_error = self.result, self._fit_error
        return {
            "step": self.step,
            "positions": positions * BOHR,
            "forces": self._forces * (HARTREE / BOHR),
            "cells": self.job.system["cell"] if self._cell is None else self._cell * BOHR,
            "stress": full_3x3_to_voigt_6_stress(self._stress) * (HARTREE / BOHR**3),
            "potential_energy": result.free_energy * HARTREE if result else math.nan,
            "zero_smearing_energy": result.zero_smearing_energy * HARTREE if result else math.nan,
            "fit_error": math.nan if fit_error is None else fit_error * HARTREE,
            "exchange_builds": result.exchange_builds if result else 0,
        }

    def _describe_step(self, **particular: Any) -> None:
        """Set what `last` gives: the values of atoms at rest, except for the `particular` ones."""
        result = self.result
        energy = result.free_energy if result else math.nan
        if self._cell is not None:
            volume, pressure = abs(np.linalg.det(self._cell)), -np.trace(self._stress) / 3
            particular = {"volume": float(volume), "pressure": float(pressure)} | particular
        self._report = {
            "time": 0.0,
            "potential_energy": energy,
            "conserved_energy": energy,
            "temperature": 0.0,
            "largest_force": largest(self._freedom.project(self._forces)),
            "exchange_builds": result.exchange_builds if result else 0,
            "fit_error": self._fit_error,
            "seconds": dict(result.seconds) if result else {},
        } | particular

    @property
    def _forces(self) -> np.ndarray:
        """The forces of the last step as every command reports them, on held atoms too."""
        if self.result is None:
            return np.full((len(self.job.system["numbers"]), 3), math.nan)
        return self.result.reported_forces

    @property
    def _stress(self) -> np.ndarray:
        if self.result is None or self.result.stress is None:
            return np.full((3, 3), math.nan)
        return self.result.stress

    @property
    def _fit_error(self) -> float | None:
        return self.result.exchange.fit_error if self.result and self.result.exchange else None


def finite(result: Result) -> Result:
    if not (math.isfinite(result.free_energy) and np.isfinite(result.forces).all()):
        raise ConvergenceError("The energy or the forces are not numbers. Check the structure.")
    if result.stress is not None and not np.isfinite(result.stress).all():
        raise ConvergenceError("The stress is not a number. Check the cell.")
    return result


def largest(vectors: np.ndarray) -> float:
    return float(np.linalg.norm(vectors, axis=1).max())
