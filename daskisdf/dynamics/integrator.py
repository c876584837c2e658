"""Velocity Verlet with a thermostat, a barostat and multiple time steps.

The splitting is r-RESPA (Tuckerman, Berne and Martyna, J. Chem. Phys. 97, 1990 (1992)): the fast
force and the thermostat act at every step, and the slow force, which is the full force minus the
fast one, as a half kick at each end of every `mts` steps. Each stress kicks the cell
whenever its force kicks the atoms.
"""

from dataclasses import dataclass, replace

import numpy as np

from daskisdf.dynamics.barostat import Barostat, Piston
from daskisdf.dynamics.constraints import Freedom
from daskisdf.dynamics.thermostats import Thermostat
from daskisdf.dynamics.velocities import kinetic_energy

# Those of the fast and of the full force, in Ha/bohr^3.
Stresses = tuple[np.ndarray | None, np.ndarray | None]


@dataclass(frozen=True, eq=False)
class Phase:
    """All that the next step depends on. `slow_forces` are those of the last outer step."""

    step: int
    positions: np.ndarray
    velocities: np.ndarray
    fast_forces: np.ndarray
    slow_forces: np.ndarray
    bath: np.ndarray
    piston: Piston | None = None


@dataclass(frozen=True, eq=False)
class Integrator:
    """Velocity Verlet: a step is `move`, then the forces at the new positions, then `settle`."""

    masses: np.ndarray
    freedom: Freedom
    thermostat: Thermostat
    timestep: float
    mts: int = 1
    barostat: Barostat | None = None

    def is_outer(self, step: int) -> bool:
        """Whether this step needs the full force."""
        return step % self.mts == 0

    def start(
        self,
        positions: np.ndarray,
        velocities: np.ndarray,
        fast: np.ndarray,
        full: np.ndarray,
        cell: np.ndarray | None = None,
        stresses: Stresses = (None, None),
    ) -> Phase:
        """A barostat needs the `cell`, which starts at rest, and the `stresses`."""
        forces = self._driving(fast), self._driving(full - fast)
        piston = None if cell is None else _stressed(Piston(cell, *np.zeros((3, 3, 3))), *stresses)
        return Phase(0, positions, velocities, *forces, self.thermostat.start(), piston)

    def move(self, phase: Phase) -> Phase:
        if self.is_outer(phase.step):
            phase = self._kick(phase, self.mts / 2, slow=True)
        phase = self._kick(self._thermalise(phase, 2 * phase.step), 1 / 2)
        piston, positions, velocities = phase.piston, phase.positions, phase.velocities
        if self.barostat and piston:
            piston, positions, velocities = self.barostat.drift(
                piston, positions, velocities, self.masses, self.timestep
            )
        else:
            positions = positions + self.timestep * velocities
        return replace(
            phase, step=phase.step + 1, positions=positions, velocities=velocities, piston=piston
        )

    def settle(
        self,
        phase: Phase,
        fast: np.ndarray,
        full: np.ndarray | None,
        stresses: Stresses = (None, None),
    ) -> Phase:
        """`full` is given at outer steps, and only there."""
        piston = phase.piston and _stressed(phase.piston, *stresses)
        phase = replace(phase, fast_forces=self._driving(fast), piston=piston)
        phase = self._thermalise(self._kick(phase, 1 / 2), 2 * phase.step - 1)
        if full is None:
            return phase
        phase = replace(phase, slow_forces=self._driving(full - fast))
        return self._kick(phase, self.mts / 2, slow=True)

    def added_energy(self, phase: Phase) -> float:
        """What thermostat and barostat add to the atoms' energy in the conserved quantity."""
        bath, piston = self.thermostat.energy(phase.bath), self._observed(phase).piston
        return bath + self.barostat.energy(piston) if self.barostat and piston else bath

    def observed_velocities(self, phase: Phase) -> np.ndarray:
        """The velocities as if the slow force had acted evenly since the last outer step.

        The integrator's own hold half of its impulse in advance. That sawtooth would show as a
        false peak in a spectrum and as a false temperature.
        """
        return self._observed(phase).velocities

    def taken_over(self, phase: Phase, timestep: float) -> Phase:
        """A phase that was reached with another `timestep`, with the slow impulse of this one."""
        if self.is_outer(phase.step):
            return phase
        ahead = self.mts / 2 - phase.step % self.mts
        return self._kick(phase, ahead * (1 - timestep / self.timestep), slow=True)

    def _observed(self, phase: Phase) -> Phase:
        if self.is_outer(phase.step):
            return phase
        return self._kick(phase, phase.step % self.mts - self.mts / 2, slow=True)

    def _driving(self, forces: np.ndarray) -> np.ndarray:
        """The free forces, less the net one in proportion to mass: any other way would do work."""
        masses = self.masses[:, None]
        return masses * self.freedom.without_drift(forces / masses, self.masses)

    def _kick(self, phase: Phase, steps: float, slow: bool = False) -> Phase:
        time, piston = steps * self.timestep, phase.piston
        change = time * (phase.slow_forces if slow else phase.fast_forces) / self.masses[:, None]
        if self.barostat and piston:
            virial = piston.slow_virial if slow else piston.fast_virial
            piston = self.barostat.kick(piston, virial, time)
        return replace(phase, velocities=phase.velocities + change, piston=piston)

    def _thermalise(self, phase: Phase, turn: int) -> Phase:
        kinetic = kinetic_energy(phase.velocities, self.masses)
        bath, scale = self.thermostat.act(phase.bath, kinetic, self.timestep / 2, turn)
        # Rounding leaves a trace of drift, which a thermostat that heats would make grow.
        velocities = self.freedom.without_drift(scale * phase.velocities, self.masses)
        if self.barostat and (piston := phase.piston):
            phase = replace(phase, piston=self.barostat.thermalise(piston, self.timestep / 2, turn))
        return replace(phase, bath=bath, velocities=velocities)


def _stressed(piston: Piston, fast: np.ndarray | None, full: np.ndarray | None) -> Piston:
    assert fast is not None
    slow = piston.slow_virial if full is None else -piston.volume * (full - fast)
    return replace(piston, fast_virial=-piston.volume * fast, slow_virial=slow)
