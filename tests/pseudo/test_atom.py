from dataclasses import replace

import numpy as np
import pytest
from ase.data import chemical_symbols
from numpy.testing import assert_allclose

from daskisdf.pseudo import parse
from daskisdf.pseudo.atom import solve_atom
from daskisdf.pseudo.configuration import shell_occupations
from daskisdf.pseudo.tables import entry_names, table_entry


def entry(symbol, name="GTH-PADE"):
    return parse(symbol, table_entry(symbol, name))


def check_atom(pseudo):
    atom, q = solve_atom(pseudo), 0.1 * np.arange(0.5, 700)
    assert atom.density(np.zeros(1)) == pytest.approx(pseudo.valence)
    assert sum(orbital.occupation for orbital in atom.orbitals) == pytest.approx(pseudo.valence)
    norms = [0.1 * (q * orbital.radial(q)) @ (q * orbital.radial(q)) for orbital in atom.orbitals]
    assert_allclose(norms, (2 * np.pi) ** 3, rtol=1e-4)
    occupied = [orbital.energy for orbital in atom.orbitals if orbital.occupation]
    assert -30 < min(occupied) <= max(occupied) < 0.5, (pseudo.symbol, pseudo.name)


@pytest.mark.parametrize(
    ("symbol", "eigenvalues"),
    [("He", [-0.5704]), ("O", [-0.8714, -0.3384]), ("Ne", [-1.3228, -0.4980])],
)
def test_compact_atoms_have_the_all_electron_lda_eigenvalues(symbol, eigenvalues):
    # The confinement raises the eigenvalues by up to 0.01 Ha.
    energies = [orbital.energy for orbital in solve_atom(entry(symbol)).orbitals]
    assert_allclose(energies, eigenvalues, atol=0.015)


@pytest.mark.parametrize(
    ("symbol", "expected"),
    [
        ("H", [[1], [], [], []]),
        ("Li", [[2, 1], [0], [], []]),
        ("Cu", [[1], [0], [10], []]),
        ("Pd", [[2, 0], [6, 0], [10], []]),
        ("Ce", [[2, 2], [6, 0], [1], [1]]),
        ("Hf", [[2, 2], [6, 0], [2], []]),
    ],
)
def test_shells_are_a_minimal_basis_whether_or_not_the_source_lists_them(symbol, expected):
    pseudo = entry(symbol, "GTH-PBE")
    assert shell_occupations(pseudo) == expected
    assert shell_occupations(replace(pseudo, electrons_by_l=None)) == expected


def test_default_atoms_across_the_periodic_table_are_solved():
    for symbol in chemical_symbols[1:87:5]:
        check_atom(entry(symbol, "GTH-PBE"))


@pytest.mark.slow
def test_every_atom_of_the_tables_is_solved():
    for symbol in chemical_symbols[1:]:
        damaged = {"GTH-PBE0-q15"} if symbol == "Bi" else set()  # in the table itself
        for name in set(entry_names(symbol)) - damaged:
            check_atom(entry(symbol, name))
