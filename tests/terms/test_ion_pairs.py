"""Ewald and D2."""

import itertools
import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from numpy.testing import assert_allclose

from daskisdf.errors import InputError
from daskisdf.hamiltonian.terms import lattice_sums
from daskisdf.hamiltonian.terms.dispersion import C6_AND_RADIUS, check_d2, d2
from daskisdf.hamiltonian.terms.ewald import ewald
from daskisdf.pseudo import parse
from daskisdf.pseudo.tables import table_entry
from daskisdf.structure import Structure
from daskisdf.units import BOHR

REFERENCE = Path(__file__).parents[1] / "data" / "reference"
CHARGES = {"O": 6, "H": 1, "Cs": 9}
TERMS = {
    "ewald": lambda structure: ewald(structure, [CHARGES[s] for s in structure.symbols]),
    "d2": lambda structure: d2(structure, 0.75),
}


def crystal(symbols, cell, positions):
    cell, positions = np.array(cell, dtype=float), np.array(positions, dtype=float)
    return Structure(tuple(symbols), cell, positions, np.zeros(len(positions)))


TRICLINIC = crystal(
    ["O", "H", "Cs"],
    [[9, 0.5, 0], [2, 8, 1], [-1, 3, 11]],
    [[0, 0, 0], [1.5, 1, -0.3], [4, 4.4, 3]],
)


@pytest.mark.parametrize("case", sorted(path.parent.name for path in REFERENCE.glob("*/*.extxyz")))
def test_ewald_energy_is_that_of_pw_x(case):
    atoms = ase.io.read(REFERENCE / case / "structure.extxyz")
    charges = [parse(symbol, table_entry(symbol, "GTH-PBE")).valence for symbol in atoms.symbols]
    energy, *_ = ewald(crystal(atoms.symbols, atoms.cell / BOHR, atoms.positions / BOHR), charges)
    expected = json.loads((REFERENCE / case / "case.json").read_text())["pw.x"]["ewald_Ha"]
    assert energy == pytest.approx(expected, rel=1e-8)


def test_madelung_constants():
    lone = crystal("H", np.eye(3), [[0.3, 0, 0]])
    assert ewald(lone, [1])[0] == pytest.approx(-2.837297479480620 / 2, abs=1e-12)
    salt = crystal("HH", 1 - np.eye(3), [[0, 0, 0], [1, 0, 0]])
    assert ewald(salt, [1, -1])[0] == pytest.approx(-1.747564594633182, abs=1e-12)


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_forces_are_the_derivatives_of_the_energy(term):
    step = 1e-4 * np.random.default_rng(0).normal(size=(3, 3))
    above, below = (term(TRICLINIC.moved_to(TRICLINIC.positions + s))[0] for s in (step, -step))
    assert (below - above) / 2 == pytest.approx(np.vdot(term(TRICLINIC)[1], step), rel=1e-6)


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_a_skew_left_handed_cell_and_unwrapped_atoms_change_nothing(term):
    cell = np.array([[17, 1, 0], [1, 0, 0], [-40, 23, 1]]) @ TRICLINIC.cell
    positions = TRICLINIC.positions + np.array([[5, 0, -3], [0, 0, 0], [-9, 2, 1]]) @ TRICLINIC.cell
    energy, forces, stress = term(crystal(TRICLINIC.symbols, cell, positions))
    assert energy == pytest.approx(term(TRICLINIC)[0], abs=1e-10)
    assert_allclose(forces, term(TRICLINIC)[1], atol=1e-10)
    assert_allclose(stress, term(TRICLINIC)[2], atol=1e-12)


@pytest.mark.parametrize("repeats", [(4, 3, 4), (1, 1, 25)])
@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_a_supercell_summed_in_batches_repeats_the_cell(term, repeats, monkeypatch):
    energy, forces, stress = term(TRICLINIC)
    shifts = np.array(list(np.ndindex(repeats))) @ TRICLINIC.cell
    positions = (shifts[:, None] + TRICLINIC.positions).reshape(-1, 3)
    supercell = crystal(
        TRICLINIC.symbols * len(shifts), np.diag(repeats) @ TRICLINIC.cell, positions
    )
    monkeypatch.setattr(lattice_sums, "_PAIRS_IN_A_BATCH", 3000)
    total, all_forces, same = term(supercell)
    assert_allclose(same, stress, atol=1e-12)
    assert total / len(shifts) == pytest.approx(energy, abs=1e-10)
    assert_allclose(all_forces, np.tile(forces, (len(shifts), 1)), atol=1e-10)


def test_d2_is_the_plain_sum_of_pairs_within_200_bohr():
    lattice = (np.indices((61, 61, 61)).reshape(3, -1).T - 30) @ TRICLINIC.cell
    expected = 0.0
    atoms = zip(TRICLINIC.symbols, TRICLINIC.positions, strict=True)
    for (first, here), (second, there) in itertools.product(atoms, repeat=2):
        (c6_a, radius_a), (c6_b, radius_b) = C6_AND_RADIUS[first], C6_AND_RADIUS[second]
        r = np.linalg.norm(lattice + there - here, axis=1)
        r = r[(r > 0) & (r <= 200)]
        damping = 1 / (1 + np.exp(-20 * (r / (radius_a + radius_b) - 1)))
        expected -= 0.75 / 2 * np.sqrt(c6_a * c6_b) * (damping / r**6).sum()
    assert d2(TRICLINIC, 0.75)[0] == pytest.approx(expected, abs=2e-9)


def test_d2_parameters_end_at_radon():
    assert len(C6_AND_RADIUS) == 86
    with pytest.raises(InputError, match="no parameters for U"):
        check_d2(["O", "U"])


def test_d2_energy_and_forces_are_those_of_pw_x():
    positions = [[4, 4, 4], [0, 0, 0], [1.5, 1, 0], [-1.5, 1, 0.4]]
    cell = [[9, 0.5, 0], [2, 8, 1], [-1, 3, 9]]
    energy, forces, _ = d2(crystal(["Si", "O", "H", "H"], cell, positions), 0.6)
    assert 2 * energy == pytest.approx(-0.00962574, abs=1e-8)  # pw.x 6.7 prints Ry
    expected = [[0.00021668, -0.00073895, 0.00053151], [-0.00033268, 0.00087612, -0.00059487]]
    assert_allclose(2 * forces[:2], expected, atol=1e-8)
