import itertools

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

from daskisdf.errors import InputError
from daskisdf.io.structures import check_atoms, min_distance
from daskisdf.io.structures.checks import closest_pair


@pytest.mark.parametrize("seed", range(12))
def test_shortest_distance_does_not_depend_on_the_skew_of_the_cell(seed):
    rng = np.random.default_rng(seed)
    cell = np.diag(rng.uniform(2, 9, 3)) + rng.uniform(-0.4, 0.4, (3, 3))
    positions = rng.random(([1, 2, 5, 300][seed % 4], 3)) @ cell
    shifts = np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ cell
    distances = np.linalg.norm(positions[:, None, None] - positions[:, None] + shifts, axis=-1)

    skew = np.array([[1, 7, -3], [0, 1, 11], [0, 0, 1]]) @ [[1, 0, 0], [5, 1, 0], [-2, 3, 1]]
    scattered = positions + rng.integers(-9, 9, positions.shape) @ cell
    atoms = Atoms(numbers=[6] * len(positions), positions=scattered, cell=skew @ cell)
    assert min_distance(atoms) == pytest.approx(distances[distances > 0].min(), abs=1e-9)


def test_the_pair_is_found_among_many_atoms():
    atoms = bulk("Si", cubic=True) * (10, 10, 10)
    atoms.positions[7000] = atoms.positions[12] + atoms.cell[1] + [0, 0.2, 0]
    assert closest_pair(atoms) == (pytest.approx(0.2), 12, 7000)


def test_a_centred_molecule_is_a_periodic_box():
    atoms = molecule("H2O")
    atoms.center(vacuum=3)
    check_atoms(atoms)
    assert min_distance(atoms) == pytest.approx(atoms.get_distance(0, 1))


def pair(second=(2, 0, 0), symbols="CO", cell=(5, 5, 5), **arrays):
    return Atoms(symbols, [(0, 0, 0), second], cell=cell, **arrays)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms(cell=[5, 5, 5]), "no atoms"),
        (pair(cell=None), "no cell"),
        (pair(cell=(5, 5, 0)), "no cell vector"),
        (pair(cell=[[5, 0, 0], [0, 5, 0], [5, 5, 0]]), "no volume"),
        (pair(cell=(5, np.nan, 5)), "cell must be finite"),
        (pair((np.inf, 0, 0)), "position of atom 2"),
        (pair(masses=[1, 0]), "mass of atom 2"),
        (pair(magmoms=[np.nan, 0]), "moment of atom 1"),
        (pair(momenta=[[0, 0, 0], [0, np.nan, 0]]), "velocity of atom 2"),
        (pair(symbols="CX"), "Atom 2 is a dummy"),
        (pair((5, 0, 0)), r"Atoms 1 \(C\) and 2 \(O\) overlap.*0.000"),
        (pair((4.9, 5, 0)), r"Atoms 1 \(C\) and 2 \(O\) overlap.*0.100"),
        (pair(cell=(5, 5, 0.3)), "its own image"),
    ],
)
def test_refusals(atoms, message):
    with pytest.raises(InputError, match=message):
        check_atoms(atoms)
