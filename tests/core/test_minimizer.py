"""The minimizer on its coarse model ends where the eigensolver does. Every cell counts as large."""

from dataclasses import replace

import dask
import numpy as np
import pytest
from ase.build import bulk
from numpy.testing import assert_allclose
from small_cells import settings, solve
from validation import Case

from daskisdf import ConvergenceError, InputError
from daskisdf.cluster import connect
from daskisdf.io.atoms import structure_of
from daskisdf.parallel import threads
from daskisdf.scf import calculation, outer, sizes
from daskisdf.scf.born_oppenheimer import BornOppenheimer


def rattled(atoms, size=0.03):
    atoms.rattle(size, seed=0)
    return structure_of(atoms)


SILICON = rattled(bulk("Si", cubic=True))
WATER = rattled(Case("water8-hse06-d2").atoms[:12])
LOCAL = {"exchange": "isdf", "fit": "local"}


@pytest.fixture(autouse=True)
def large(monkeypatch):
    monkeypatch.setattr(sizes, "_LARGE", 0)


def assert_close(found, expected, energy=5e-8, force=5e-5):
    assert found.free_energy == pytest.approx(expected.free_energy, abs=energy * len(found.forces))
    assert_allclose(found.forces, expected.forces, rtol=0, atol=force)
    assert_allclose(found.eigenvalues, expected.eigenvalues, rtol=0, atol=force)


def test_it_is_for_occupied_bands_alone_and_the_usual_mixing():
    def past_steps(**given):
        return sizes.plan(SILICON, settings(**given)).past_steps

    assert past_steps() > 0
    assert past_steps(bands=17) == past_steps(mixing="pulay") == past_steps(mixing_beta=0.5) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "given"),
    [
        (SILICON, {}),
        (SILICON, {"xc": "PBE"}),
        pytest.param(
            SILICON,
            {"xc": "PBE0", "kpts": (2, 1, 1), "kpts_shift": (1, 0, 0)},
            marks=pytest.mark.slow,
        ),
        pytest.param(WATER, {"ecut": "10 Ha"}, marks=pytest.mark.slow),
        pytest.param(SILICON, {"magnetization": 0}, marks=pytest.mark.slow),
        pytest.param(SILICON, {"xc": "HF"}, marks=pytest.mark.slow),
        pytest.param(SILICON, {"xc": "LDA", "orbitals": "complex"}, marks=pytest.mark.slow),
    ],
    ids=["hybrid", "semilocal", "mesh", "water", "spin", "hartree-fock", "complex"],
)
def test_nothing_of_the_model_stays_in_a_result(structure, given):
    given = given | {"exchange": "exact", "exchange_cutoff": "full"}
    expected = solve(structure, **given, tolerance="1e-12 Ha", mixing="pulay")
    assert_close(solve(structure, **given, tolerance="1e-12 Ha"), expected, 1e-10, 5e-6)
    assert_close(solve(structure, **given), expected, 3e-7, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["swings", "creeps"])
def test_the_eigensolver_takes_over_if_it_falters(fault, monkeypatch):
    expected = solve(SILICON, mixing="pulay", tolerance="1e-10 Ha")
    if fault == "swings":
        monkeypatch.setattr(outer, "OUTER", replace(outer.OUTER, scissor=-0.1))
    else:
        monkeypatch.setattr(calculation, "SCF", replace(calculation.SCF, longest_round=2))
    assert_close(solve(SILICON), expected, 3e-7, 1e-4)


@pytest.mark.parametrize(
    ("options", "change", "cause"),
    [("GAP", {"closed": 1.0}, "found no gap"), ("SCF", {"longest_round": 1}, "stopped gaining")],
)
def test_an_eigensolver_that_does_not_fit_in_memory_does_not_take_over(
    options, change, cause, monkeypatch
):
    monkeypatch.setattr(sizes, "_PAST_STEPS", 1)
    planned = sizes.plan(SILICON, settings(xc="PBE"))
    assert planned.memory_bytes < planned.eigensolver_bytes
    monkeypatch.setattr(sizes, "total_memory", lambda: planned.memory_bytes)
    monkeypatch.setattr(calculation, options, replace(getattr(calculation, options), **change))
    with pytest.raises(InputError, match=f"{cause}, so the eigensolver must take over. It needs"):
        solve(SILICON, xc="PBE")


@pytest.mark.slow
def test_it_does_not_pass_a_metal_for_an_insulator():
    metal = rattled(bulk("Al", cubic=True) * (3, 1, 1), 0.01)
    with pytest.raises(ConvergenceError, match="needs smearing"):
        solve(metal, xc="PBE", kpts=(1, 2, 2))


@pytest.mark.slow
def test_charge_that_sloshes_in_a_long_insulator_does_not_pass_for_a_closed_gap(monkeypatch):
    long = rattled(bulk("Si", cubic=True) * (1, 1, 10), 0.05)
    expected = solve(long, xc="PBE", mixing="kerker")
    monkeypatch.setattr(calculation, "require_eigensolver_memory", lambda _, why: pytest.fail(why))
    assert_close(solve(long, xc="PBE"), expected, 3e-7, 1e-4)


@pytest.mark.parametrize(
    "given",
    [LOCAL, {"mixing": "pulay"}],
    ids=["minimizer", "eigensolver"],
)
@pytest.mark.slow
def test_a_step_of_dynamics_takes_one_build_and_resumes_exactly(given):
    def surface():
        return BornOppenheimer(SILICON, settings(**given), trajectory=True)

    def positions(step):
        return SILICON.positions + 0.1 * np.sin(0.07 * step + np.arange(24).reshape(8, 3))

    moving, resumed = surface(), surface()
    for step in range(7):
        moving.evaluate(positions(step))
    resumed.restore(moving.snapshot())
    result = moving.evaluate(positions(7))
    assert result.exchange_builds == 1
    assert np.array_equal(resumed.evaluate(positions(7)).forces, result.forces)
    cutoff = f"{result.exchange.cutoff} Ha"
    expected = solve(SILICON.moved_to(positions(7)), exchange_cutoff=cutoff, tolerance="1e-10 Ha")
    assert_allclose(result.forces, expected.forces, rtol=0, atol=2e-4)


def test_threads_inside_the_kernels_change_nothing(monkeypatch):
    expected, calls, pool = solve(SILICON, **LOCAL, rank=8), [], threads._pool
    monkeypatch.setattr(threads, "_SMALLEST_PIECE", 64)
    monkeypatch.setattr(threads, "_pool", lambda *key: calls.append(key) or pool(*key))
    with dask.config.set({"daskisdf.lanes": 1}):
        assert_close(solve(SILICON, **LOCAL, rank=8, threads=5), expected, 3e-7)
    assert calls


@pytest.mark.slow
def test_three_workers_that_exchange_their_blocks_change_nothing():
    expected = solve(SILICON, **LOCAL, rank=8)
    with connect(workers=3), dask.config.set({"daskisdf.parts": 3}):
        assert_close(solve(SILICON, **LOCAL, rank=8), expected, 3e-7)
