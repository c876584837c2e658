"""Velocity Verlet with a thermostat and multiple time steps.

The splitting is r-RESPA (Tuckerman, Berne and Martyna, J. Chem. Phys. 97, 1990 (1992)): the fast
force and the thermostat act at every step, and the slow force, which is the full force minus the
fast one, as a half kick at each end of every `mts` steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from daskisdf.dynamics.constraints import Freedom
from daskisdf.dynamics.thermostats import Thermostat
from daskisdf.dynamics.velocities import kinetic_energy


@dataclass(frozen=True, eq=False)
class Phase:
    """All that the next step depends on. `slow_forces` are those of the last outer step."""

    step: int
    positions: np.ndarray
    velocities: np.ndarray
    fast_forces: np.ndarray
    slow_forces: np.ndarray
    bath: np.ndarray


@dataclass(frozen=True, eq=False)
class Integrator:
    """Velocity Verlet: a step is `move`, then the forces at the new positions, then `settle`."""

    masses: np.ndarray
    freedom: Freedom
    thermostat: Thermostat
    timestep: float
    mts: int = 1

    def is_outer(self, step: int) -> bool:
        """Whether this step needs the full force."""
        return step % self.mts == 0

    def start(
        self, positions: np.ndarray, velocities: np.ndarray, fast: np.ndarray, full: np.ndarray
    ) -> Phase:
        forces = self._driving(fast), self._driving(full - fast)
        return Phase(0, positions, velocities, *forces, self.thermostat.start())

    def move(self, phase: Phase) -> Phase:
        if self.is_outer(phase.step):
            phase = self._kick(phase, phase.slow_forces, self.mts / 2)
        phase = self._kick(self._thermalise(phase, 2 * phase.step), phase.fast_forces, 1 / 2)
        positions = phase.positions + self.timestep * phase.velocities
        return replace(phase, step=phase.step + 1, positions=positions)

    def settle(self, phase: Phase, fast: np.ndarray, full: np.ndarray | None) -> Phase:
        """`full` is given at outer steps, and only there."""
        phase = replace(phase, fast_forces=self._driving(fast))
        phase = self._thermalise(self._kick(phase, phase.fast_forces, 1 / 2), 2 * phase.step - 1)
        if full is None:
            return phase
        phase = replace(phase, slow_forces=self._driving(full - fast))
        return self._kick(phase, phase.slow_forces, self.mts / 2)

    def observed_velocities(self, phase: Phase) -> np.ndarray:
        """The velocities as if the slow force had acted evenly since the last outer step.

        The integrator's own hold half of its impulse in advance. That sawtooth would show as a
        false peak in a spectrum and as a false temperature.
        """
        if self.is_outer(phase.step):
            return phase.velocities
        return self._kick(phase, phase.slow_forces, phase.step % self.mts - self.mts / 2).velocities

    def taken_over(self, phase: Phase, timestep: float) -> Phase:
        """A phase that was reached with another `timestep`, with the slow impulse of this one."""
        if self.is_outer(phase.step):
            return phase
        ahead = self.mts / 2 - phase.step % self.mts
        return self._kick(phase, phase.slow_forces, ahead * (1 - timestep / self.timestep))

    def _driving(self, forces: np.ndarray) -> np.ndarray:
        """The free forces, less the net one in proportion to mass: any other way would do work."""
        masses = self.masses[:, None]
        return masses * self.freedom.without_drift(forces / masses, self.masses)

    def _kick(self, phase: Phase, forces: np.ndarray, steps: float) -> Phase:
        change = steps * self.timestep * forces / self.masses[:, None]
        return replace(phase, velocities=phase.velocities + change)

    def _thermalise(self, phase: Phase, turn: int) -> Phase:
        kinetic = kinetic_energy(phase.velocities, self.masses)
        bath, scale = self.thermostat.act(phase.bath, kinetic, self.timestep / 2, turn)
        # Rounding leaves a trace of drift, which a thermostat that heats would make grow.
        velocities = self.freedom.without_drift(scale * phase.velocities, self.masses)
        return replace(phase, bath=bath, velocities=velocities)
