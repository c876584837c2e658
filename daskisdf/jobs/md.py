"""Born-Oppenheimer molecular dynamics."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from ase import Atoms

from daskisdf.dynamics.integrator import Phase
from daskisdf.dynamics.velocities import kinetic_energy, temperature_of
from daskisdf.jobs import surface
from daskisdf.jobs.ensemble import first_velocities, integrator_for
from daskisdf.jobs.job import ANGSTROM_PER_FS, Job
from daskisdf.jobs.parameters import MdParameters
from daskisdf.jobs.procedure import FINISHED, UNFINISHED, Procedure, finite, fit_error_of, largest
from daskisdf.jobs.watches import DriftWatch
from daskisdf.progress import Observer
from daskisdf.scf.result import Result
from daskisdf.units import FEMTOSECOND, HARTREE

if TYPE_CHECKING:
    from daskisdf.io.store.checkpoints import State
    from daskisdf.scf.born_oppenheimer import BornOppenheimer


class Dynamics(Procedure):
    """With `mts` a second, semilocal engine gives the fast force at every step."""

    def __init__(self, job: Job, state: "State | None") -> None:
        super().__init__(job, state)
        self._parameters = cast(MdParameters, job.parameters)
        self._integrator = integrator_for(job, self._parameters)
        self._phase = Phase(**self._stored["phase"]) if self._stored else None
        self._drift = DriftWatch(**self._stored.get("drift", {}))
        self._semilocal: BornOppenheimer | None = None
        self._semilocal_before: Mapping[str, Any] | None = None

    @property
    def status(self) -> str:
        return FINISHED if self.step >= self._parameters.steps else UNFINISHED

    @property
    def atoms(self) -> Atoms:
        if self._phase is None:
            return self.job.atoms
        velocities = self._integrator.observed_velocities(self._phase)
        return self.job.atoms_at(self._phase.positions, velocities)

    def connect(self, observer: Observer) -> None:
        self._engine = surface.new_engine(self.job, observer)
        if self._integrator.mts > 1:
            self._semilocal = self._engine.semilocal()
            self._engine.guide_with(self._semilocal)
        for name, engine in ("semilocal", self._semilocal), ("engine", self._engine):
            if engine is not None and self._stored:
                engine.restore(dict(self._stored[name]))

    def advance(self) -> Mapping[str, Any] | None:
        integrator = self._integrator
        if self._phase is None:
            velocities = first_velocities(self.job, self._parameters, integrator)
            positions = self.job.structure.positions
            fast, full = self._evaluate(positions, outer=True)
            phase = integrator.start(positions, velocities, fast.forces, (full or fast).forces)
        else:
            phase = integrator.move(self._phase)
            fast, full = self._evaluate(phase.positions, integrator.is_outer(phase.step))
            phase = integrator.settle(phase, fast.forces, full.forces if full else None)
        self._phase = phase
        self._finish_step(phase.positions, full)
        frame = self._observe(phase, fast, full)
        return frame if self.step % self._parameters.output_interval == 0 else None

    def state(self) -> dict[str, Mapping[str, Any]]:
        state = super().state() | {"phase": vars(self._phase), "drift": vars(self._drift)}
        if self._semilocal is not None:
            state["semilocal"] = self._semilocal_before or self._semilocal.snapshot()
        return state

    def _evaluate(self, positions: np.ndarray, outer: bool) -> tuple[Result, Result | None]:
        """The results behind the fast force and, at an outer step, behind the full one."""
        if self._semilocal is None:
            result = finite(self._engine.evaluate(positions))
            return result, result
        # If the hybrid is abandoned, the semilocal engine is a step ahead of the checkpoint.
        if outer and self._phase is not None:
            self._semilocal_before = self._semilocal.snapshot()
        fast = finite(self._semilocal.evaluate(positions))
        full = finite(self._engine.evaluate(positions)) if outer else None
        self._semilocal_before = None
        return fast, full

    def _observe(self, phase: Phase, fast: Result, full: Result | None) -> dict[str, Any]:
        """Between outer steps the hybrid's energy and forces are unknown, and so NaN."""
        integrator, freedom = self._integrator, self._integrator.freedom
        velocities = integrator.observed_velocities(phase)
        kinetic = kinetic_energy(velocities, integrator.masses)
        temperature = temperature_of(kinetic, freedom.degrees)
        potential = full.free_energy if full else math.nan
        conserved = potential + kinetic + integrator.thermostat.energy(phase.bath)
        self._drift.see(phase.step, conserved / len(velocities))
        forces = freedom.balanced(full.forces) if full else np.full_like(velocities, math.nan)
        seconds = Counter(fast.seconds)
        if full is not None and full is not fast:
            seconds.update(full.seconds)
        self._report = {
            "time": phase.step * integrator.timestep,
            "potential_energy": potential,
            "conserved_energy": conserved,
            "temperature": temperature,
            "largest_force": largest(freedom.project(forces)),
            "exchange_builds": full.exchange_builds if full else 0,
            "fit_error": fit_error_of(full),
            "seconds": dict(seconds),
        }
        return self._frame(phase.positions, forces) | {
            "time": phase.step * (integrator.timestep / FEMTOSECOND),
            "velocities": velocities / ANGSTROM_PER_FS,
            "kinetic_energy": kinetic * HARTREE,
            "conserved_energy": conserved * HARTREE,
            "temperature": temperature,
        }
