"""Born-Oppenheimer molecular dynamics."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from ase import Atoms

from daskisdf.dynamics.barostat import Piston, pressure_of
from daskisdf.dynamics.integrator import Phase
from daskisdf.dynamics.velocities import kinetic_energy, temperature_of
from daskisdf.errors import ConvergenceError, InputError
from daskisdf.jobs.dipole import Dipole
from daskisdf.jobs.ensemble import first_velocities, integrator_for
from daskisdf.jobs.job import ANGSTROM_PER_FS, Job
from daskisdf.jobs.options import OPTIONS
from daskisdf.jobs.parameters import MdParameters
from daskisdf.jobs.procedure import FINISHED, UNFINISHED, Explosion, Procedure, finite, largest
from daskisdf.jobs.watches import BasisWatch, DriftWatch, StabilityWatch
from daskisdf.progress import Observer
from daskisdf.scf.result import Result
from daskisdf.units import BOHR, FEMTOSECOND, GPA, HARTREE

if TYPE_CHECKING:
    from daskisdf.io.store.checkpoints import State
    from daskisdf.scf.born_oppenheimer import BornOppenheimer


class Dynamics(Procedure):
    """Molecular dynamics. With `mts` a second, semilocal calculation gives the fast force."""

    def __init__(self, job: Job, state: "State | None") -> None:
        super().__init__(job, state)
        self._parameters = cast(MdParameters, job.parameters)
        self._integrator = integrator_for(job, self._parameters)
        piston = Piston(**self._stored["piston"]) if self._stored.get("piston") else None
        self._phase = Phase(**self._stored["phase"], piston=piston) if self.step >= 0 else None
        self._basis = BasisWatch(**self._stored.get("basis", {}))
        self._drift = DriftWatch(**self._stored.get("drift", {}))
        self._stability = StabilityWatch(**self._stored.get("stability", {}))
        self._semilocal: BornOppenheimer | None = None
        self._semilocal_before: Mapping[str, Any] | None = None
        dynamics = self._stored.get("dynamics", {})
        # The step and the time at which the present time step came into use.
        self._origin: tuple[int, float] = tuple(dynamics.get("origin", (0, 0.0)))
        # The hybrid's energy less the semilocal one, at the last outer step.
        self._slow_energy: float = dynamics.get("slow_energy", math.nan)
        self._dipole = None
        if self._parameters.dipole:
            self._dipole = Dipole(job, self._stored.get("dipole", {}))
        if self._phase and self._report:
            self._take_over(self._phase, self._report)

    @property
    def status(self) -> str:
        return FINISHED if self.step >= self._parameters.steps else UNFINISHED

    @property
    def atoms(self) -> Atoms:
        if self._phase is None:
            return self.job.atoms
        velocities = self._integrator.observed_velocities(self._phase)
        return self._atoms_at(self._phase.positions, velocities)

    @property
    def in_doubt(self) -> bool:
        return self._stability.in_doubt

    def connect(self, observer: Observer) -> None:
        super().connect(observer)
        if self._integrator.mts > 1:
            self._semilocal = self._calculation.semilocal()
            self._calculation.guide_with(self._semilocal)
            if self._stored:
                self._semilocal.restore(dict(self._stored["semilocal"]))

    def advance(self) -> Mapping[str, Any] | None:
        if self._phase is None:
            return self._start()
        integrator, move, leap = self._integrator, 0.0, ""
        try:
            phase = integrator.move(self._phase)
            move, strain = _stride(self._phase, phase)
            leap = f"an atom moved by {move * BOHR:.2g} angstrom at once"
            if strain > OPTIONS.blind_strain:
                raise self._explosion(f"the cell was strained by {100 * strain:.3g}% at once")
            if move > OPTIONS.blind_move:
                raise self._explosion(leap)
            cell = phase.piston.cell if phase.piston else None
            fast, full = self._evaluate(phase.positions, cell, integrator.is_outer(phase.step))
            forces, stress = (full.forces, full.stress) if full else (None, None)
            phase = integrator.settle(phase, fast.forces, forces, (fast.stress, stress))
        except OverflowError as error:
            culprit = "thermostat" + " or the barostat" * bool(integrator.barostat)
            raise self._explosion(f"the {culprit} overflowed") from error
        except (ConvergenceError, InputError, np.linalg.LinAlgError) as error:
            if move < OPTIONS.long_move and not self.in_doubt:
                raise
            raise self._explosion(f"{leap}, and no SCF could follow") from error
        return self._finish(phase, fast, full, move)

    def state(self) -> dict[str, Mapping[str, Any]]:
        phase = dict(vars(self._phase)) if self._phase else {}
        piston = phase.pop("piston", None)
        state = super().state() | {
            "phase": phase,
            "dynamics": {"origin": self._origin, "slow_energy": self._slow_energy},
            "drift": vars(self._drift),
            "stability": vars(self._stability),
            **({"piston": vars(piston), "basis": vars(self._basis)} if piston else {}),
            **({"dipole": self._dipole.last} if self._dipole else {}),
        }
        if self._semilocal is not None:
            state["semilocal"] = self._semilocal_before or self._semilocal.snapshot(self.step < 0)
        return state

    def _start(self) -> Mapping[str, Any] | None:
        integrator, structure = self._integrator, self.job.structure
        velocities = first_velocities(self.job, self._parameters, integrator)
        cell = structure.cell if integrator.barostat else None
        fast, full = self._evaluate(structure.positions, cell, outer=True)
        assert full is not None
        forces, stresses = (fast.forces, full.forces), (fast.stress, full.stress)
        phase = integrator.start(structure.positions, velocities, *forces, cell, stresses)
        return self._finish(phase, fast, full, move=0.0)

    def _take_over(self, phase: Phase, report: Mapping[str, Any]) -> None:
        """Go on from a checkpoint, which may have been reached with another time step."""
        integrator, (step, time) = self._integrator, self._origin
        before = (report["time"] - time) / (self.step - step) if self.step > step else None
        if before and not math.isclose(before, integrator.timestep, rel_tol=1e-7):
            self._phase = integrator.taken_over(phase, before)
            self._origin = self.step, report["time"]
            self._drift, self._stability = DriftWatch(), StabilityWatch()
        if self._stability.reference is None:
            kinetic = kinetic_energy(phase.velocities, integrator.masses)
            self._stability.excess(report["conserved_energy"], kinetic, len(phase.positions))

    def _evaluate(
        self, positions: np.ndarray, cell: np.ndarray | None, outer: bool
    ) -> tuple[Result, Result | None]:
        """The results behind the fast force and, at an outer step, behind the full one."""

        def result_of(surface: "BornOppenheimer") -> Result:
            if cell is None:
                return finite(surface.evaluate(positions))
            return finite(surface.evaluate(positions, cell, stress=True))

        if self._semilocal is None:
            result = result_of(self._calculation)
            return result, result
        # If the hybrid is abandoned, the semilocal calculation is a step ahead of the checkpoint.
        if outer and self._phase is not None:
            self._semilocal_before = self._semilocal.snapshot()
        fast = result_of(self._semilocal)
        full = result_of(self._calculation) if outer else None
        self._semilocal_before = None
        return fast, full

    def _finish(
        self, phase: Phase, fast: Result, full: Result | None, move: float
    ) -> dict[str, Any] | None:
        """Accept a step unless it explodes. Between outer steps the hybrid's values are NaN."""
        integrator, atoms = self._integrator, len(phase.positions)
        velocities = integrator.observed_velocities(phase)
        kinetic = kinetic_energy(velocities, integrator.masses)
        bath, piston = integrator.added_energy(phase), phase.piston
        if not math.isfinite(kinetic + bath):
            raise self._explosion("the thermostat overflowed")
        if full:
            self._slow_energy = full.free_energy - fast.free_energy
        estimate = fast.free_energy + self._slow_energy + kinetic + bath
        swing = integrator.barostat.kinetic_energy(piston) if integrator.barostat and piston else 0
        if gain := self._stability.excess(estimate, kinetic + swing, atoms, move):
            raise self._explosion(f"the conserved energy has risen by {gain * HARTREE:.3g} eV")

        dipole = np.full(3, math.nan)
        if self._dipole and full:
            dipole = self._dipole.follow(self._calculation, phase.step)
        self._phase = phase
        self._finish_step(phase.positions, full, piston.cell if piston else None)
        if piston:
            self._basis.see(self.step, self.job.structure.cell, piston.cell)
        volume = piston.volume if piston else self.job.structure.volume
        pressure = pressure_of(self._stress, kinetic, volume)
        conserved = full.free_energy + kinetic + bath if full else math.nan
        self._drift.see(self.step, conserved / atoms)
        seconds = Counter(fast.seconds)
        if full is not None and full is not fast:
            seconds.update(full.seconds)
        steps, start = self.step - self._origin[0], self._origin[1]
        temperature = temperature_of(kinetic, integrator.freedom.degrees)
        self._describe_step(
            time=start + steps * integrator.timestep,
            conserved_energy=conserved,
            temperature=temperature,
            seconds=dict(seconds),
            **({"pressure": pressure} if piston else {}),
        )
        if self.step % self._parameters.output_interval:
            return None
        return self._frame(phase.positions) | {
            "time": start / FEMTOSECOND + steps * (integrator.timestep / FEMTOSECOND),
            "velocities": velocities / ANGSTROM_PER_FS,
            "kinetic_energy": kinetic * HARTREE,
            "conserved_energy": conserved * HARTREE,
            "temperature": temperature,
            "pressure": pressure / GPA,
            "dipole": dipole * BOHR,
        }

    def _explosion(self, symptom: str) -> Explosion:
        timestep, mts = self._integrator.timestep, self._integrator.mts
        lightest = self._integrator.masses[~self._freedom.immobile.all(axis=1)].min()
        safe = OPTIONS.safe_timestep * math.sqrt(lightest) * min(1, OPTIONS.safe_mts / mts)
        error = Explosion(
            f"The dynamics exploded at step {self.step + 1}: {symptom}. The time step of "
            f"{timestep / FEMTOSECOND:g} fs{f' with mts = {mts}' * (mts > 1)} is too long."
            + " Or barostat_time is too short, which takes a new run."
            * bool(self._integrator.barostat)
        )
        error.remedy = f'--timestep "{min(safe, timestep / 2) / FEMTOSECOND:.2g} fs"'
        return error


def _stride(before: Phase, after: Phase) -> tuple[float, float]:
    """The longest move of an atom in bohr, beyond that with the cell, and the largest strain."""
    if before.piston is None or after.piston is None:
        return largest(after.positions - before.positions), 0.0
    stretch = np.linalg.solve(before.piston.cell, after.piston.cell)
    strain = float(abs(stretch - np.eye(3)).max())
    return largest(after.positions - before.positions @ stretch), strain
