"""Interpolation points along a trajectory on which the atoms would leave them behind."""

import numpy as np
import pytest
from ase.build import molecule

from daskisdf.io.atoms import structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

WATER = structure_of(molecule("H2O", vacuum=1.5, pbc=True))
STEP = np.array([0.03, 0.02, 0.04])


def surface(**given):
    settings = Settings(ecut="8 Ha", exchange="isdf", rank=2, tolerance="1e-7 Ha", **given)
    return BornOppenheimer(WATER, settings, trajectory=True)


@pytest.mark.slow
def test_the_centres_of_kmeans_ride_with_the_atoms():
    moving, centres = surface(), []
    for step in range(10):
        moving.evaluate(WATER.positions + step * STEP)
        centres.append(moving.snapshot()["exchange_centres"].mean(axis=0))
    assert centres[-1] - centres[0] == pytest.approx(9 * STEP, abs=0.05)


@pytest.mark.slow
def test_points_by_qrcp_move_before_the_fit_error_has_grown_by_much_more_than_a_tenth():
    moving, placements = surface(points="qrcp"), {}
    for step in range(10):
        result = moving.evaluate(WATER.positions + step * STEP)
        errors = placements.setdefault(moving.snapshot()["exchange_placed_error"], [])
        errors.append(result.exchange.fit_error)
    assert 1 < len(placements) < 10
    assert max(max(errors) / errors[0] for errors in placements.values()) < 1.15
