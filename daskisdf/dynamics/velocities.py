"""Kinetic energy, and velocities at a temperature."""

import numpy as np

from daskisdf.dynamics.constraints import Freedom
from daskisdf.units import KELVIN

_STREAM = 0x76656C  # keeps these numbers apart from all others that follow from the seed


def kinetic_energy(velocities: np.ndarray, masses: np.ndarray) -> float:
    return float(masses @ (velocities**2).sum(axis=1)) / 2


def temperature_of(kinetic: float, degrees: int) -> float:
    return 2 * kinetic / (degrees * KELVIN)


def maxwell_boltzmann(
    masses: np.ndarray, freedom: Freedom, temperature: float, seed: int
) -> np.ndarray:
    """Random velocities without drift, scaled to exactly `temperature` in kelvin."""
    normal = np.random.default_rng([seed, _STREAM]).standard_normal((len(masses), 3))
    velocities = freedom.without_drift(normal / np.sqrt(masses)[:, None], masses)
    drawn = temperature_of(kinetic_energy(velocities, masses), freedom.degrees)
    return velocities * np.sqrt(temperature / drawn)
