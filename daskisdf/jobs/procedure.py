"""What scf, relax and md have in common: steps that either happen whole or not at all."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from daskisdf.errors import ConvergenceError
from daskisdf.io.atoms import method_of
from daskisdf.jobs import surface
from daskisdf.jobs.job import Job
from daskisdf.jobs.results import parts_of, result_from
from daskisdf.jobs.watches import FitWatch
from daskisdf.progress import Observer, StepProgress
from daskisdf.scf.result import Result
from daskisdf.units import BOHR, HARTREE

if TYPE_CHECKING:
    from daskisdf.io.store.checkpoints import State

UNFINISHED, FINISHED, UNCONVERGED = "unfinished", "finished", "unconverged"


class Procedure(ABC):
    """Made from a job and its checkpoint, if any, without computing anything.

    `step` is the last finished one, -1 at first. `result` belongs to it; between the hybrid steps
    of `mts` there is none. `method` describes the last result that was computed here.
    """

    def __init__(self, job: Job, state: "State | None") -> None:
        self.job = job
        self.method: Mapping[str, Any] = {}
        self._stored = state or {}
        self._last_result = {n: self._stored.get(n, {}) for n in ("electrons", "result")}
        saved = self._stored.get("job", {})
        self.step: int = saved.get("step", -1)
        self._fit = FitWatch(**self._stored.get("fit", {}))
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
        """Take the next step, and give its frame if it has one. An exception changes nothing."""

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
    def has_warm_start(self) -> bool:
        """Whether an abandoned step has left something worth a checkpoint."""
        return False

    def connect(self, observer: Observer) -> None:
        """Build the engine, as the checkpoint left it."""
        self._engine = surface.new_engine(self.job, observer)
        if "engine" in self._stored:
            self._engine.restore(dict(self._stored["engine"]))

    def state(self) -> dict[str, Mapping[str, Any]]:
        return {
            "job": {"step": self.step, "report": self._report},
            "fit": vars(self._fit),
            **self._last_result,
            "engine": self._snapshot(),
        }

    def failure(self) -> str:
        """Why the status is UNCONVERGED."""
        raise NotImplementedError

    def _snapshot(self) -> Mapping[str, Any]:
        return self._engine.snapshot()

    def _finish_step(self, positions: np.ndarray, result: Result | None) -> None:
        self.step += 1
        self.result = result
        if result is None:
            return
        self.method = method_of(result)
        self._last_result = parts_of(result, self.step, positions)
        self._fit.see(self.step, fit_error_of(result), self.job.settings.fit_tolerance)

    def _frame(self, positions: np.ndarray, forces: np.ndarray) -> dict[str, Any]:
        """The last step in the store's units. What was not computed is NaN."""
        result, fit_error = self.result, fit_error_of(self.result)
        return {
            "step": self.step,
            "positions": positions * BOHR,
            "forces": forces * (HARTREE / BOHR),
            "potential_energy": result.free_energy * HARTREE if result else math.nan,
            "zero_smearing_energy": result.zero_smearing_energy * HARTREE if result else math.nan,
            "fit_error": math.nan if fit_error is None else fit_error * HARTREE,
            "exchange_builds": result.exchange_builds if result else 0,
        }


def fit_error_of(result: Result | None) -> float | None:
    return result.exchange.fit_error if result and result.exchange else None


def finite(result: Result) -> Result:
    if not (math.isfinite(result.free_energy) and np.isfinite(result.forces).all()):
        raise ConvergenceError(
            "The energy or the forces are not numbers. Check the structure and the time step."
        )
    return result


def largest(forces: np.ndarray) -> float:
    return float(np.linalg.norm(forces, axis=1).max())
