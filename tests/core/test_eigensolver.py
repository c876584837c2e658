"""Batches of k-points and the long waves of the potential change only the cost."""

from functools import partial

import pytest
from ase.build import bulk

from daskisdf.io.atoms import structure_of
from daskisdf.scf import calculation, davidson
from daskisdf.scf.eigensolver import Davidson
from tests.small_cells import solve

ALUMINIUM = structure_of(bulk("Al"))
METAL = {"ecut": "12 Ha", "kpts": (4, 4, 4), "smearing": "fd", "smearing_width": "0.01 Ha"}


def assert_alike(one, other):
    occupied = other.occupations > 0.01
    assert one.free_energy == pytest.approx(other.free_energy, abs=2e-8)
    assert one.eigenvalues[occupied] == pytest.approx(other.eigenvalues[occupied], abs=2e-5)
    assert one.iterations <= 1.25 * other.iterations


def test_k_points_in_batches_end_as_each_alone_does(monkeypatch):
    batched = solve(ALUMINIUM, xc="PBE", **METAL)
    monkeypatch.setattr(davidson, "_BATCH", 1)
    assert_alike(batched, solve(ALUMINIUM, xc="PBE", **METAL))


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
