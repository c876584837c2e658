"""The errors of the SCF and of the fit must neither heat nor cool the atoms.

A short run's slope is hidden by the part of those errors that the atoms give back. So the same path
is taken forwards and backwards: the work done around that loop is what does not come back.
"""

import numpy as np
import pytest
from ase.build import bulk

from daskisdf.io.atoms import structure_of
from daskisdf.scf import sizes
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings
from daskisdf.units import FEMTOSECOND

STEP, PICOSECONDS = 2 * FEMTOSECOND, 0.002
MASS, THERMAL_ENERGY = 51196.0, 9.5e-4
# The steps at either end that lack a history.
ENDS = 7


@pytest.mark.slow
@pytest.mark.parametrize("minimizer", [False, True], ids=["eigensolver", "minimizer"])
@pytest.mark.parametrize("exchange", ["exact", "isdf"])
def test_silicon_keeps_its_energy_with_one_build_a_step(exchange, minimizer, monkeypatch):
    monkeypatch.setattr(sizes, "_LARGE", 0 if minimizer else np.inf)
    atoms = bulk("Si", "diamond", a=5.43).repeat(2)
    atoms.rattle(0.05, seed=1)
    structure = structure_of(atoms)
    # At the default fit, the points' hops on so coarse a grid scatter this slope by 8e-6.
    settings = Settings(
        ecut="4 Ha", exchange_cutoff="5 Ha", exchange=exchange, fit_tolerance="2e-6 Ha"
    )
    surface, path = BornOppenheimer(structure, settings, trajectory=True), [structure.positions]
    velocities = np.random.default_rng(0).normal(0, np.sqrt(THERMAL_ENERGY / MASS), path[0].shape)
    forwards = []
    for _ in range(40):
        forwards.append(surface.evaluate(path[-1]))
        velocities = velocities + STEP * forwards[-1].forces / MASS
        path.append(path[-1] + STEP * velocities)
    surface = BornOppenheimer(structure, settings, trajectory=True)
    backwards = [surface.evaluate(positions) for positions in path[-2::-1]][::-1]
    friction = [(a.forces - b.forces) / 2 for a, b in zip(forwards, backwards, strict=True)]
    work = np.sum(friction * np.gradient(path[:-1], axis=0), axis=(1, 2))[ENDS:-ENDS]
    assert abs(work.mean()) / len(atoms) / PICOSECONDS < 5e-6
    assert np.mean([each.exchange_builds for each in forwards[ENDS:]]) < 1.2
