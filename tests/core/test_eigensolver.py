"""Batches of k-points and the long waves of the potential change only the cost."""

from functools import partial

import numpy as np
import pytest
from ase.build import bulk

from daskisdf.io.atoms import structure_of
from daskisdf.scf import calculation, davidson, subspace
from daskisdf.scf.eigensolver import Davidson
from tests.small_cells import solve

ALUMINIUM = structure_of(bulk("Al"))
METAL = {"ecut": "12 Ha", "kpts": (4, 4, 4), "smearing": "fd", "smearing_width": "0.01 Ha"}


def assert_alike(one, other):
    occupied = other.occupations > 0.01
    assert one.free_energy == pytest.approx(other.free_energy, abs=2e-8)
    assert one.eigenvalues[occupied] == pytest.approx(other.eigenvalues[occupied], abs=2e-5)
    assert one.iterations <= other.iterations + 2


def test_k_points_in_batches_end_as_each_alone_does(monkeypatch):
    batched = solve(ALUMINIUM, xc="PBE", **METAL)
    monkeypatch.setattr(davidson, "_BATCH", 1)
    assert_alike(batched, solve(ALUMINIUM, xc="PBE", **METAL))


@pytest.mark.parametrize("phase", [1, 1j])
def test_an_error_in_h_psi_of_a_higher_band_does_not_turn_a_lower_one(phase):
    psi, eigenvalues = np.eye(3, 5) * phase, np.array([-0.2, 0.1, 0.3])
    h_psi = eigenvalues[:, None] * psi
    h_psi[2, :2] += 1e-4
    found = subspace.extend(np.zeros(0), subspace.projections([psi], [h_psi]), 3, single=False)
    assert abs(found.vectors) == pytest.approx(np.eye(3), abs=1e-14)
    assert found.eigenvalues == pytest.approx(eigenvalues, abs=1e-14)


@pytest.mark.slow
def test_long_waves_neither_stall_a_metal_nor_stay_in_its_result(monkeypatch):
    calls, plain = [], Davidson.solve

    def noted(*arguments):
        solved = plain(*arguments)
        calls.append((solved.smooth is not None, solved.exact is not solved.potential))
        return solved

    monkeypatch.setattr(Davidson, "solve", noted)
    given = METAL | {"exchange": "direct", "qpts": (2, 2, 2), "max_iterations": 60}
    assert solve(ALUMINIUM, **given | {"qpts": None}).iterations < 15
    given["tolerance"] = "1e-11 Ha"  # single precision is too noisy for the comparison
    smoothed = solve(ALUMINIUM, **given)
    assert (True, True) in calls
    monkeypatch.setattr(calculation, "Davidson", partial(Davidson, cutoffs=()))
    assert_alike(smoothed, solve(ALUMINIUM, **given))
    assert calls[-1] == (False, False)
