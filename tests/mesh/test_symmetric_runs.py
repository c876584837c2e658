"""Whole calculations with the crystal's symmetry and a q-mesh, against those without."""

import dask
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.optimize import BFGS

from daskisdf import DaskISDF, InputError
from daskisdf.io.atoms import structure_of
from daskisdf.scf import sizes
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

EXACT = {"exchange": "direct", "exchange_cutoff": "full", "tolerance": "1e-10 Ha"}
slow = pytest.mark.slow


def silicon():
    """At no special place in its cell, so that the density's grid has none of its symmetry."""
    atoms = bulk("Si", a=5.43)
    atoms.translate((0.13, 0.27, 0.05))
    return atoms


def wurtzite():
    return bulk("SiC", "wurtzite", a=3.08, c=5.05, u=0.36)


def antiferromagnet():
    atoms = Atoms("H2", [(0, 0, 0), (1.3, 1.3, 1.4)], cell=(2.6, 2.6, 2.8), pbc=True)
    atoms.set_initial_magnetic_moments([1, -1])
    return atoms


def surface(atoms, trajectory=False, **given):
    settings = Settings.parse({"ecut": "4 Ha", "xc": "PBE0"} | given)
    return BornOppenheimer(structure_of(atoms), settings, trajectory=trajectory)


def solved(atoms, **given):
    return surface(atoms, **given).evaluate(structure_of(atoms).positions)


@pytest.mark.parametrize(
    ("atoms", "given", "number", "count"),
    [
        (silicon(), {"kpts": (2, 2, 2)}, 227, 3),
        (antiferromagnet(), {"kpts": (2, 2, 1)}, 123, 3),
        pytest.param(wurtzite(), {"kpts": (3, 3, 2), "qpts": (3, 3, 1)}, 186, 6, marks=slow),
        pytest.param(
            bulk("Al"),
            {"kpts": (3, 3, 3), "smearing": "fd", "smearing_width": "0.03 Ha"},
            225,
            4,
            marks=slow,
        ),
    ],
    ids=["silicon", "antiferromagnet", "wurtzite", "metal"],
)
def test_symmetry_changes_no_result(atoms, given, number, count):
    few, every = (solved(atoms, symmetry=x, **EXACT, **given) for x in ("auto", False))
    assert (few.space_group, few.irreducible_kpoints) == (number, count)
    assert every.irreducible_kpoints == len(every.kpoints) > count
    assert few.free_energy == pytest.approx(every.free_energy, abs=1e-7 * len(atoms))
    assert few.reported_forces == pytest.approx(every.reported_forces, abs=2e-5)
    assert few.kpoints == pytest.approx(every.kpoints)
    assert few.kpoint_weights == pytest.approx(every.kpoint_weights)
    occupied = every.occupations > 0.1
    assert few.eigenvalues[occupied] == pytest.approx(every.eigenvalues[occupied], abs=5e-5)
    assert few.atomic_moments == pytest.approx(every.atomic_moments, abs=1e-4)


@slow
@pytest.mark.parametrize(
    ("given", "parts"), [({}, None), ({"bands": 10}, 3), ({"points": "qrcp"}, None)], ids=str
)
def test_the_fit_with_symmetry_keeps_the_promise(given, parts):
    atoms, given = wurtzite(), given | {"kpts": (3, 3, 2)}
    right = solved(atoms, **EXACT, **given)
    with dask.config.set({"daskisdf.parts": parts}):
        fitted = solved(atoms, exchange="isdf", **given)
    assert fitted.free_energy == pytest.approx(right.free_energy, abs=1e-5 * len(atoms))
    assert fitted.reported_forces == pytest.approx(right.reported_forces, abs=1.5e-4)
    assert fitted.eigenvalues[..., :9] == pytest.approx(right.eigenvalues[..., :9], abs=9e-5)


@slow
def test_the_minimizer_takes_symmetry(monkeypatch):
    atoms, given = bulk("Si", cubic=True), {"kpts": (2, 2, 2), "xc": "PBE"}
    right = solved(atoms, tolerance="1e-10 Ha", symmetry=False, **given)
    monkeypatch.setattr(sizes, "_LARGE", 0)
    minimized = surface(atoms, **given)
    result = minimized.evaluate(structure_of(atoms).positions)
    assert minimized.setup.sizes.past_steps
    assert result.irreducible_kpoints == 4
    assert result.free_energy == pytest.approx(right.free_energy, abs=1e-7 * len(atoms))


@pytest.mark.slow
def test_a_calculation_follows_the_symmetry_of_its_atoms_and_keeps_its_warm_start():
    atoms, given = silicon(), {"kpts": (2, 2, 2), "xc": "PBE", "tolerance": "1e-10 Ha"}
    follows, counts = surface(atoms, **given), []
    for move in [(0, 0, 0), (0.002, 0.001, 0.0005), (0.002, 0.002, 0.002), (0, 0, 0)]:
        moved = atoms.copy()
        moved.positions[0] += move
        warm, cold = follows.evaluate(structure_of(moved).positions), solved(moved, **given)
        assert warm.free_energy == pytest.approx(cold.free_energy, abs=1e-8)
        assert warm.reported_forces == pytest.approx(cold.reported_forces, abs=5e-6)
        assert warm.iterations < cold.iterations or not counts
        counts.append((warm.space_group, warm.irreducible_kpoints))
    assert counts == [(227, 3), (2, 8), (166, 4), (227, 3)]


def test_a_checkpoint_brings_the_symmetry_of_its_orbitals():
    atoms, given = silicon(), {"kpts": (2, 2, 2), "xc": "PBE"}
    positions = structure_of(atoms).positions + np.array([[0.02], [0]])
    first, second = surface(atoms, **given), surface(atoms, **given)
    before = first.evaluate(positions)
    second.restore(first.snapshot())
    after = second.evaluate(positions)
    assert (after.irreducible_kpoints, after.iterations) == (4, 1)
    assert after.free_energy == pytest.approx(before.free_energy, abs=1e-8)


@slow
def test_a_relaxation_keeps_the_symmetry():
    atoms = wurtzite()
    atoms.calc = DaskISDF(xc="PBE", ecut="8 Ha", kpts=(3, 3, 2))
    start = atoms.positions.copy()
    assert BFGS(atoms, logfile=None).run(fmax=1e-4 * units.Hartree / units.Bohr, steps=12)
    assert abs(atoms.positions - start).max() > 0.01
    assert solved(atoms, xc="PBE", kpts=(3, 3, 2)).space_group == 186


def test_dynamics_takes_every_k_point():
    assert surface(silicon(), trajectory=True, kpts=(2, 2, 2)).setup.sizes.kpoints == 8


def boron(moment):
    return Atoms("B", cell=[3.6] * 3, pbc=True, magmoms=[moment])


@slow
def test_a_hybrid_says_that_it_may_split_a_partly_filled_level(caplog):
    solved(boron(0), kpts=(2, 2, 2), qpts=(1, 1, 1), smearing="fd", smearing_width="0.05 Ha")
    assert "symmetry=false" in caplog.text
    caplog.clear()
    solved(bulk("Al"), kpts=(3, 3, 3), smearing="fd", smearing_width="0.03 Ha")
    solved(silicon(), kpts=(2, 2, 2), smearing="fd", smearing_width="0.003 Ha")
    assert "symmetry" not in caplog.text


@slow
def test_electrons_with_less_symmetry_than_the_atoms_are_computed_without(caplog):
    given = {"kpts": (2, 2, 2), "qpts": (1, 1, 1), "exchange": "direct", "tolerance": "1e-5 Ha"}
    result, right = solved(boron(1), **given), solved(boron(1), symmetry=False, **given)
    assert "Starting afresh with symmetry=false" in caplog.text
    assert result.free_energy == pytest.approx(right.free_energy, abs=1e-7)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kpts": (4, 4, 4), "qpts": (3, 2, 2)}, "must divide"),
        ({"symmetry": "some"}, "auto or false"),
    ],
)
def test_bad_values_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        DaskISDF(ecut="4 Ha", **given)
