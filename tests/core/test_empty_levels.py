"""The six lowest empty states of Si64 need d orbitals, which the free atoms lack."""

import numpy as np
import pytest
from ase.build import bulk

from daskisdf import DaskISDF


def empty_levels(atoms, **settings):
    calculator = DaskISDF(ecut="6 Ha", **settings)
    calculator.get_potential_energy(atoms)
    levels, filled = np.array(calculator.results["eigenvalues"])[0], 2 * len(atoms)
    return np.sort(levels[:, filled:], axis=None)[:6] - levels[:, :filled].max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"xc": "PBE", "tolerance": "1e-6 Ha"},
        pytest.param({"exchange": "exact", "exchange_cutoff": "6 Ha"}, marks=pytest.mark.slow),
        pytest.param({"exchange": "isdf", "exchange_cutoff": "6 Ha"}, marks=pytest.mark.slow),
    ],
    ids=["pbe", "exact", "isdf"],
)
def test_a_supercell_finds_the_empty_levels_of_the_matching_mesh(settings):
    cell = bulk("Si", cubic=True)
    expected = empty_levels(cell, kpts=(2, 2, 2), bands=28, **settings)
    found = empty_levels(cell * (2, 2, 2), bands=134, **settings)
    np.testing.assert_allclose(found, expected, atol=0.01)
