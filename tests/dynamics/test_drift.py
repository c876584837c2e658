"""The SCF's error must not heat the atoms."""

import numpy as np
import pytest
from ase.build import bulk

from daskisdf.io.atoms import structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings
from daskisdf.units import FEMTOSECOND

STEP = 2 * FEMTOSECOND
MASS = 51196.0
THERMAL_ENERGY = 9.5e-4


def shadow_energies(energies, velocities, forces):
    """What velocity Verlet conserves, without the oscillation that hides a short run's slope."""
    power = (velocities[1:-1] * (forces[2:] - forces[:-2])).sum(axis=(1, 2)) / STEP
    return energies[1:-1] - STEP**2 / 24 * (power + (forces[1:-1] ** 2).sum(axis=(1, 2)) / MASS)


@pytest.mark.slow
@pytest.mark.parametrize("exchange", ["exact", "isdf"])
def test_silicon_keeps_its_energy_with_two_builds_a_step(exchange):
    atoms = bulk("Si", "diamond", a=5.43).repeat(2)
    atoms.rattle(0.05, seed=1)
    structure = structure_of(atoms)
    settings = Settings(ecut="4 Ha", exchange_cutoff="5 Ha", exchange=exchange, tolerance="5e-9 Ha")
    engine, positions = BornOppenheimer(structure, settings, trajectory=True), structure.positions
    velocities = np.random.default_rng(0).normal(0, np.sqrt(THERMAL_ENERGY / MASS), positions.shape)
    result, frames = engine.evaluate(positions), []
    for _ in range(45):
        velocities = velocities + STEP / 2 * result.forces / MASS
        positions = positions + STEP * velocities
        result = engine.evaluate(positions)
        velocities = velocities + STEP / 2 * result.forces / MASS
        energy = result.free_energy + MASS / 2 * np.sum(velocities**2)
        frames.append((energy, velocities, result.forces, result.exchange_builds))
    *history, builds = map(np.array, zip(*frames[4:], strict=True))
    shadow = shadow_energies(*history) / len(atoms)
    assert abs(np.polyfit(0.002 * np.arange(len(shadow)), shadow, 1)[0]) < 5e-6
    assert builds.mean() < 2.2
