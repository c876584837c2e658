"""Local fits leave out the pairs of points that lie far apart, and no more than they may."""

import numpy as np
import pytest
from ase.build import bulk, molecule
from numpy.testing import assert_allclose
from small_cells import solve

from daskisdf.exchange.isdf import sparse
from daskisdf.io.atoms import structure_of


@pytest.fixture
def in_range(monkeypatch):
    """The share of the pairs of boxes that each build takes."""
    shares, within_range = [], sparse.within_range

    def watched(*arguments):
        mask, beyond = within_range(*arguments)
        shares.append(mask.mean())
        return mask, beyond

    monkeypatch.setattr(sparse, "within_range", watched)
    return shares


def test_a_row_of_molecules_keeps_the_promise_with_a_part_of_the_products(in_range):
    atoms = molecule("H2", vacuum=1.3, pbc=True) * (8, 2, 2)
    atoms.rattle(0.03, seed=0)
    common = {"ecut": "3 Ha", "exchange_cutoff": "5 Ha"}
    direct = solve(structure_of(atoms), **common, exchange="exact", tolerance="1e-10 Ha")
    local = solve(structure_of(atoms), **common, exchange="isdf", fit="local")
    assert in_range[-1] < 0.9
    assert local.free_energy == pytest.approx(direct.free_energy, abs=3e-6 * len(atoms))
    assert_allclose(local.forces, direct.forces, rtol=0, atol=1.5e-4)


@pytest.mark.slow
def test_the_gap_keeps_the_promise_with_local_fits():
    atoms = bulk("Si", cubic=True) * (3, 1, 1)
    atoms.rattle(0.03, seed=0)
    direct, local = (
        solve(structure_of(atoms), ecut="6 Ha", bands=52, exchange=method, fit="local")
        for method in ("exact", "isdf")
    )
    assert np.diff(local.band_edges) == pytest.approx(
        np.diff(direct.band_edges), abs=5e-3 / 27.2 / 5
    )
