"""What must not change the energy, the forces or the levels of a whole hybrid SCF."""

from dataclasses import replace
from functools import cache

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_cells import EXACT, SULFANE, settings, solve, structure

from daskisdf.cluster import connect
from daskisdf.isdf import decompose
from daskisdf.scf.born_oppenheimer import BornOppenheimer

GRID = (15, 15, 15)
COMMON = {"grid": GRID, "tolerance": "1e-11 Ha"}
METHODS = {
    "exact": COMMON | EXACT,
    "isdf": COMMON | {"exchange": "isdf", "exchange_cutoff": "full"},
}
SMALL_CHUNKS = {"daskisdf.parts": 3, "daskisdf.tile": 8}
each_method = pytest.mark.parametrize("method", METHODS)


@cache
def plain(method):
    return solve(SULFANE, **METHODS[method])


def assert_same(result, expected):
    assert result.free_energy == pytest.approx(expected.free_energy, abs=2e-9)
    assert_allclose(result.forces, expected.forces, atol=1e-5)
    assert abs(result.eigenvalues - expected.eigenvalues).max() < 1e-5


@each_method
def test_a_shift_by_one_grid_step(method):
    shift = np.array([1, -1, 1]) / GRID @ SULFANE.cell
    result = solve(SULFANE.moved_to(SULFANE.positions + shift), **METHODS[method])
    assert_same(result, plain(method))
    assert_allclose(
        result.density, np.roll(plain(method).density, (1, -1, 1), (1, 2, 3)), atol=1e-5
    )


def test_another_order_of_the_atoms_and_other_images():
    order, images = [2, 0, 1], np.array([(1, 0, 0), (0, -3, 2), (0, 0, 0)]) @ SULFANE.cell
    symbols = [SULFANE.symbols[atom] for atom in order]
    atoms = structure(symbols, SULFANE.cell, SULFANE.positions[order] + images)
    expected = replace(plain("exact"), forces=plain("exact").forces[order])
    assert_same(solve(atoms, **METHODS["exact"]), expected)


def test_a_rotated_and_left_handed_cell():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    rotation *= np.linalg.det(rotation)
    atoms = structure("HSH", SULFANE.cell[[1, 0, 2]] @ rotation, SULFANE.positions @ rotation)
    expected = replace(plain("exact"), forces=plain("exact").forces @ rotation)
    assert_same(solve(atoms, **METHODS["exact"]), expected)


@each_method
def test_complex_orbitals(method):
    result = solve(SULFANE, **METHODS[method], orbitals="complex")
    assert plain(method).real_orbitals
    assert not result.real_orbitals
    assert_same(result, plain(method))


@each_method
def test_two_spins_that_are_alike(method):
    assert_same(solve(SULFANE, **METHODS[method], magnetization=0), plain(method))


@each_method
def test_other_chunks(method):
    with dask.config.set(SMALL_CHUNKS):
        assert_same(solve(SULFANE, **METHODS[method]), plain(method))


def test_the_same_seed_gives_the_same_bits_and_another_the_same_answer():
    again = solve(SULFANE, **METHODS["isdf"])
    assert again.free_energy == plain("isdf").free_energy
    assert np.array_equal(again.forces, plain("isdf").forces)
    assert_same(solve(SULFANE, **METHODS["isdf"], seed=1), plain("isdf"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    # At this rank the fit has an error, so the points and the probes must agree too.
    [{"exchange": "isdf", "rank": 1.5}, pytest.param(EXACT, marks=pytest.mark.slow)],
    ids=["isdf", "exact"],
)
def test_two_worker_processes(given):
    phi = np.random.default_rng(0).standard_normal((120, 6))

    def results():
        with dask.config.set({"daskisdf.parts": 2}):
            fit = decompose(phi, phi, cell=(3, 4, 5), grid=(4, 5, 6), rank=2, points="qrcp")
            return solve(SULFANE, tolerance="1e-5 Ha", **given), fit.vectors.compute()

    expected, vectors = results()
    with connect(workers=2):
        result, remote_vectors = results()
    assert_same(result, expected)
    assert_allclose(remote_vectors, vectors, atol=1e-10)


def test_self_consistent_forces_are_the_slope_of_the_free_energy():
    smeared = {"smearing": "fermi-dirac", "smearing_width": "0.04 Ha", "bands": 7}
    engine = BornOppenheimer(SULFANE, settings(**METHODS["exact"], **smeared))
    step = 1e-3 * np.random.default_rng(0).standard_normal((3, 3))
    before, after = (engine.evaluate(SULFANE.positions + sign * step) for sign in (-1, 1))
    assert before.energy_terms["entropy"] < -1e-3
    work = np.sum((before.forces + after.forces) * step)
    assert before.free_energy - after.free_energy == pytest.approx(work, abs=2e-8)
