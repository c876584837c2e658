"""The barostat of Martyna, Tobias and Klein (J. Chem. Phys. 101, 4177 (1994)).

With the symmetric strain rate e, g degrees of freedom, and vectors as rows:

    dh/dt = h e        dr/dt = v + r e        dv/dt = F/m - v (e + tr(e)/g)
    W de/dt = sum m v v - V stress + (2 K/g - P V) 1

The cell has a Langevin thermostat of its own. In a nearly harmonic crystal it exchanges little
energy with the atoms, and theirs would leave it ringing.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

_STREAM = 0x6E7074  # keeps these numbers apart from all others that follow from the seed


@dataclass(frozen=True, eq=False)
class Piston:
    """The cell and its motion. A virial is -V stress, and `heat` what friction has taken, in Ha."""

    cell: np.ndarray
    strain_rate: np.ndarray
    fast_virial: np.ndarray
    slow_virial: np.ndarray
    heat: float = 0.0

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))


@dataclass(frozen=True)
class Barostat:
    """Moves a `Piston` at constant `pressure`. Only a `flexible` cell changes its shape."""

    pressure: float
    thermal_energy: float
    degrees: int
    time_constant: float
    seed: int
    flexible: bool = False
    friction: float = 4.0  # per time constant: half the critical damping of liquid water

    @property
    def mass(self) -> float:
        return (self.degrees + 3) * self.thermal_energy * self.time_constant**2 / 3

    def kinetic_energy(self, piston: Piston) -> float:
        return float(self.mass * (piston.strain_rate**2).sum() / 2)

    def energy(self, piston: Piston) -> float:
        """What the cell adds to the conserved quantity, in Ha."""
        return self.pressure * piston.volume + self.kinetic_energy(piston) + piston.heat

    def kick(self, piston: Piston, virial: np.ndarray, time: float) -> Piston:
        change = time * self._allowed(virial) / self.mass
        return replace(piston, strain_rate=piston.strain_rate + change)

    def drift(
        self,
        piston: Piston,
        positions: np.ndarray,
        velocities: np.ndarray,
        masses: np.ndarray,
        time: float,
    ) -> tuple[Piston, np.ndarray, np.ndarray]:
        """The piston, positions and velocities after `time` without the forces between atoms.

        The splitting is reversible and keeps the measure of phase space.
        """
        piston = self.kick(piston, self._ideal_virial(piston, velocities, masses), time / 2)
        rates, axes = np.linalg.eigh(piston.strain_rate * time / 2)
        stretch = axes * [math.exp(rate) for rate in rates] @ axes.T
        slowing = axes * [math.exp(-rate - rates.sum() / self.degrees) for rate in rates] @ axes.T
        velocities = velocities @ slowing
        positions = (positions @ stretch + time * velocities) @ stretch
        velocities = velocities @ slowing
        piston = replace(piston, cell=piston.cell @ stretch @ stretch)
        piston = self.kick(piston, self._ideal_virial(piston, velocities, masses), time / 2)
        return piston, positions, velocities

    def thermalise(self, piston: Piston, time: float, turn: int) -> Piston:
        """Langevin's friction and noise. The random numbers follow from the seed and the turn."""
        normal = np.random.default_rng([self.seed, _STREAM, turn]).standard_normal((3, 3))
        memory = math.exp(-self.friction * time / self.time_constant)
        noise = math.sqrt((1 - memory**2) * self.thermal_energy / self.mass) * self._allowed(normal)
        after = replace(piston, strain_rate=memory * piston.strain_rate + noise)
        heat = self.kinetic_energy(piston) - self.kinetic_energy(after)
        return replace(after, heat=piston.heat + heat)

    def _ideal_virial(
        self, piston: Piston, velocities: np.ndarray, masses: np.ndarray
    ) -> np.ndarray:
        """What drives the cell of an ideal gas: the atoms' motion, against the pressure."""
        motion = velocities.T * masses @ velocities
        return motion + (motion.trace() / self.degrees - self.pressure * piston.volume) * np.eye(3)

    def _allowed(self, tensor: np.ndarray) -> np.ndarray:
        """The orthogonal projection on the strains that the cell may take."""
        return (tensor + tensor.T) / 2 if self.flexible else tensor.trace() / 3 * np.eye(3)


def pressure_of(stress: np.ndarray, kinetic: float, volume: float) -> float:
    """The instantaneous pressure in Ha/bohr^3: that of the `stress` and of the atoms' motion."""
    return float(2 * kinetic / volume - np.trace(stress)) / 3
