"""D3 by itself. Its values are compared with pw.x's in tests/functionals."""

import subprocess
import sys

import numpy as np
import pytest
from ase import Atoms
from numpy.testing import assert_allclose

from daskisdf.functionals.dispersion import D3Model
from daskisdf.hamiltonian.terms.d3 import d3
from daskisdf.io.atoms import structure_of
from daskisdf.parallel.workers import using_threads

MODEL = D3Model("revpbe0", becke_johnson=False, three_body=True)
POSITIONS = [(0.1, 0, 0), (0.9, 0.6, 0.1), (-0.6, 0.6, 0), (0.3, 2.4, 2.1)]
CELL = np.array([(6.0, 0.2, 0), (0.4, 6.3, 0.1), (0.3, -0.5, 7.0)])


def structure(cell=CELL):
    return structure_of(Atoms("OH2S", POSITIONS, cell=cell, pbc=True))


@pytest.mark.parametrize(("becke_johnson", "in_dynamics"), [(True, False), (False, True)])
def test_forces_and_stress_are_the_derivatives(becke_johnson, in_dynamics):
    model, here = D3Model("b3lyp", becke_johnson, three_body=True), structure()
    start = structure(1.05 * CELL) if in_dynamics else None
    _, forces, stress = d3(here, model, start=start)
    random = np.random.default_rng(0)
    move, strain = 1e-6 * random.normal(size=(4, 3)), 1e-7 * random.normal(size=(3, 3))

    def slope(changed):
        return (d3(changed(1), model, start=start)[0] - d3(changed(-1), model, start=start)[0]) / 2

    moved = slope(lambda x: here.moved_to(here.positions + x * move))
    assert moved == pytest.approx(-np.vdot(forces, move), rel=1e-5)
    strained = slope(lambda x: here.strained(here.cell @ (np.eye(3) + x * strain)))
    assert strained == pytest.approx(here.volume * np.vdot(stress, strain), rel=1e-5)


def test_a_trajectory_starts_at_the_full_energy_and_stays_near_it():
    start = structure()
    assert d3(start, MODEL, start=start)[0] == pytest.approx(d3(start, MODEL)[0], abs=1e-14)
    moved = start.moved_to(start.positions + np.random.default_rng(0).normal(0, 0.2, (4, 3)))
    moved = moved.strained(0.98 * moved.cell)
    for short, full, limit in zip(
        d3(moved, MODEL, start=start), d3(moved, MODEL), (1e-6, 1e-6, 1e-8), strict=True
    ):
        assert_allclose(short, full, atol=limit)


def test_an_open_boundary_has_no_images():
    from dftd3.interface import DispersionModel, ZeroDampingParam

    cut = structure()
    molecule = DispersionModel(np.array([8, 1, 1, 16]), cut.positions)
    expected = molecule.get_dispersion(ZeroDampingParam(method="revpbe0", atm=True), grad=True)
    cut = cut.moved_to(cut.fractional % 1 @ cut.cell)  # by the faces of the box
    energy, forces, _ = d3(cut, MODEL, "isolated")
    assert energy == pytest.approx(expected["energy"], abs=1e-12)
    assert_allclose(forces, -expected["gradient"], atol=1e-12)
    far_apart = d3(structure(CELL * [[1], [1], [20]]), MODEL)[0]
    assert d3(cut, MODEL, "slab")[0] == pytest.approx(far_apart, abs=1e-12)
    assert energy > far_apart > d3(cut, MODEL)[0]


def test_threads_share_the_sums():
    results = []
    for threads, shift in ((1, 0), (3, 0.5)):  # the shift gets past the cache
        with using_threads(threads):
            results.append(d3(structure().moved_to(structure().positions + shift), MODEL))
    for one, three in zip(*results, strict=True):
        assert_allclose(one, three, atol=1e-13)


@pytest.mark.slow
def test_the_first_sum_of_a_process_is_right_on_threads():
    """The library fills a table on first use, and gave wrong numbers to threads that raced it."""
    script = """
import os, dftd3.interface, numpy as np
from daskisdf.hamiltonian.terms.d3 import D3Model, Structure, d3
from daskisdf.parallel.workers import using_threads
atoms = Structure(("Si", "C", "O", "H"), 20 * np.eye(3), 3 * np.eye(4, 3), np.zeros(4))
for _ in range(15):
    if not os.fork():
        with using_threads(4):
            os.write(1, b"%.12f " % d3(atoms, D3Model("pbe", False, False))[0])
        os._exit(0)
    os.wait()
"""
    energies = subprocess.run([sys.executable, "-c", script], capture_output=True).stdout.split()
    assert len(energies) == 15
    assert len(set(energies)) == 1
