"""Thermostats. Each scales all velocities by one factor, so constraints and zero drift hold.

A thermostat keeps no state: its variables are the array `bath`, which goes into checkpoints.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_STREAM = 0x737672  # keeps these numbers apart from all others that follow from the seed
_OUTER = 1 / (2 - 2 ** (1 / 3))
_YOSHIDA = (_OUTER, 1 - 2 * _OUTER, _OUTER)


class Isolated:
    """No thermostat: constant energy. Every thermostat has these three methods."""

    def start(self) -> np.ndarray:
        """The bath at step 0."""
        return np.zeros(0)

    def act(
        self, bath: np.ndarray, kinetic: float, time: float, turn: int
    ) -> tuple[np.ndarray, float]:
        """The bath after `time` and the factor for the velocities. `turn` counts the calls."""
        return bath, 1.0

    def energy(self, bath: np.ndarray) -> float:
        """What must be added to the energy of the atoms to give the conserved quantity, in Ha."""
        return 0.0


@dataclass(frozen=True)
class NoseHooverChain:
    """A Nose-Hoover chain (Martyna et al., Mol. Phys. 87, 1117 (1996)); one link is Nose-Hoover.

    The first link's velocity obeys `mass` dv/dt = 2 K - `degrees` kT. The other links have
    `mass / degrees`, and so the same time constant. The bath is their positions and velocities.
    """

    thermal_energy: float
    degrees: int
    mass: float
    length: int
    longest_substep: float = 0.02  # of the time constant

    @property
    def time_constant(self) -> float:
        return math.sqrt(self.mass / (self.degrees * self.thermal_energy))

    @cached_property
    def masses(self) -> list[float]:
        return [self.mass] + [self.mass / self.degrees] * (self.length - 1)

    def start(self) -> np.ndarray:
        return np.zeros((2, self.length))

    def act(
        self, bath: np.ndarray, kinetic: float, time: float, turn: int
    ) -> tuple[np.ndarray, float]:
        positions, velocities = bath.tolist()
        links, scale = range(self.length), 1.0
        substeps = math.ceil(abs(time) / (self.longest_substep * self.time_constant))
        for weight in _YOSHIDA * substeps:
            span = weight * time / substeps
            for link in reversed(links):
                self._accelerate(velocities, link, kinetic * scale**2, span / 2)
            scale *= math.exp(-span * velocities[0])
            positions = [x + span * v for x, v in zip(positions, velocities, strict=True)]
            for link in links:
                self._accelerate(velocities, link, kinetic * scale**2, span / 2)
        return np.array([positions, velocities]), scale

    def energy(self, bath: np.ndarray) -> float:
        positions, velocities = bath
        potential = self.thermal_energy * (self.degrees * positions[0] + positions[1:].sum())
        return float(potential + velocities**2 @ self.masses / 2)

    def _accelerate(self, velocities: list[float], link: int, kinetic: float, span: float) -> None:
        masses = self.masses
        if link == 0:
            force = 2 * kinetic - self.degrees * self.thermal_energy
        else:
            force = masses[link - 1] * velocities[link - 1] ** 2 - self.thermal_energy
        drag = math.exp(-span * velocities[link + 1] / 2) if link + 1 < self.length else 1.0
        velocities[link] = (velocities[link] * drag + span * force / masses[link]) * drag


@dataclass(frozen=True)
class StochasticRescaling:
    """Stochastic velocity rescaling (Bussi et al., JCP 126, 014101 (2007)), exact for any `time`.

    The bath is the heat taken from the atoms. The random numbers follow from the seed and the
    turn alone, so a step that is computed again draws the same ones.
    """

    thermal_energy: float
    degrees: int
    time_constant: float
    seed: int

    def start(self) -> np.ndarray:
        return np.zeros(1)

    def act(
        self, bath: np.ndarray, kinetic: float, time: float, turn: int
    ) -> tuple[np.ndarray, float]:
        if kinetic == 0:
            return bath, 1.0
        random = np.random.default_rng([self.seed, _STREAM, turn])
        memory = math.exp(-time / self.time_constant)
        noise = (1 - memory) * self.thermal_energy / (2 * kinetic)
        along = math.sqrt(memory) + math.sqrt(noise) * random.standard_normal()
        across = noise * 2 * random.standard_gamma((self.degrees - 1) / 2)
        scale = math.copysign(math.sqrt(along**2 + across), along)
        return bath + kinetic * (1 - scale**2), scale

    def energy(self, bath: np.ndarray) -> float:
        return float(bath[0])


Thermostat = Isolated | NoseHooverChain | StochasticRescaling
