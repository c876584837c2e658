"""Interpolation points along a trajectory on which the atoms leave them behind."""

import numpy as np
from ase.build import molecule

from daskisdf.io.atoms import structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings


def test_the_points_move_before_the_fit_error_has_grown_by_much_more_than_a_tenth():
    water = structure_of(molecule("H2O", vacuum=1.5, pbc=True))
    settings = Settings(ecut="8 Ha", exchange="isdf", rank=2, tolerance="1e-7 Ha")
    engine, placements = BornOppenheimer(water, settings, trajectory=True), {}
    for step in range(10):
        result = engine.evaluate(water.positions + step * np.array([0.03, 0.02, 0.04]))
        errors = placements.setdefault(engine.snapshot()["exchange_placed_error"], [])
        errors.append(result.exchange.fit_error)
    assert 1 < len(placements) < 10
    assert max(max(errors) / errors[0] for errors in placements.values()) < 1.15
