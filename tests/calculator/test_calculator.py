import copy

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import PropertyNotPresent, SCFError
from ase.optimize import BFGS

import daskisdf
from daskisdf import ConvergenceError, DaskISDF, InputError
from daskisdf.cluster import connect


def hydrogen(**settings):
    atoms = Atoms("H2", [(0.1, 0, 0), (0.1, 0, 0.85)], cell=(3.2, 3.2, 3.6), pbc=True)
    atoms.calc = DaskISDF(**{"xc": "PBE", "ecut": "4 Ha"} | settings)
    return atoms


def cold_energy(atoms):
    fresh = atoms.copy()
    fresh.calc = DaskISDF(**atoms.calc.todict())
    return fresh.get_potential_energy()


@pytest.fixture(scope="module")
def hybrid():
    atoms = hydrogen(xc="HSE06", bands=2, exchange="isdf")
    atoms.get_forces()
    return atoms


def test_the_public_names():
    assert all(getattr(daskisdf, name) for name in daskisdf.__all__)
    assert issubclass(InputError, ValueError)
    assert issubclass(ConvergenceError, SCFError)


def test_results_add_up(hybrid):
    calc, terms = hybrid.calc, hybrid.calc.results["energy_terms"]
    assert sum(terms.values()) == pytest.approx(hybrid.get_potential_energy(force_consistent=True))
    assert terms["exact_exchange"] < -1
    assert calc.get_occupation_numbers().tolist() == [2, 0]
    assert calc.get_eigenvalues()[0] <= calc.get_fermi_level() <= calc.get_eigenvalues()[1]
    assert (calc.get_number_of_spins(), calc.get_number_of_bands()) == (1, 2)
    assert calc.get_number_of_electrons() == pytest.approx(2)
    assert calc.get_pseudo_density().mean() * hybrid.get_volume() == pytest.approx(2)
    assert calc.get_pseudo_density(spin=1).mean() * hybrid.get_volume() == pytest.approx(1)
    assert calc.results["exchange"]["method"] == "isdf"
    assert "rank" in calc.results["exchange"]["automatic"]


@pytest.mark.parametrize("name", ["a.traj", "a.extxyz", "a.json"])
def test_ase_writes_the_results(hybrid, tmp_path, name):
    ase.io.write(tmp_path / name, hybrid)
    back = ase.io.read(tmp_path / name)
    assert back.get_potential_energy() == pytest.approx(hybrid.get_potential_energy())
    np.testing.assert_allclose(back.get_forces(), hybrid.get_forces(), atol=1e-7)


def test_a_copy_keeps_the_results(hybrid):
    assert copy.deepcopy(hybrid).calc.results["energy"] == hybrid.get_potential_energy()


def test_with_smearing_forces_belong_to_the_free_energy():
    atoms = hydrogen(smearing="fermi-dirac", smearing_width=3.0, bands=5, tolerance="1e-11 Ha")
    force, free = atoms.get_forces(), atoms.get_potential_energy(force_consistent=True)
    entropy = atoms.calc.results["energy_terms"]["entropy"]
    assert entropy < -0.1
    assert atoms.get_potential_energy() == pytest.approx(free - entropy / 2)
    assert atoms.calc.results["energy_terms"]["exact_exchange"] == 0
    energies = []
    for step in (0.002, -0.004):
        atoms.positions[:, 2] += (-step / 2, step / 2)
        energies.append(atoms.get_potential_energy(force_consistent=True))
    slope = (energies[0] - energies[1]) / 0.004
    assert (force[0, 2] - force[1, 2]) / 2 == pytest.approx(slope, abs=1e-3)


def test_a_mesh_and_spin():
    atoms = hydrogen(kpts=(3, 1, 1), magnetization=2)
    assert atoms.get_magnetic_moment() == pytest.approx(2)
    calc = atoms.calc
    assert calc.get_spin_polarized()
    assert sorted(calc.get_k_point_weights()) == pytest.approx([1 / 3, 2 / 3])
    assert sorted(calc.get_bz_k_points()[:, 0]) == pytest.approx([-1 / 3, 0, 1 / 3])
    assert calc.get_occupation_numbers(kpt=1, spin=0).sum() == pytest.approx(2)
    assert calc.get_occupation_numbers(kpt=1, spin=1).sum() == 0


def test_an_optimiser_gets_warm_starts(tmp_path):
    atoms, iterations = hydrogen(), []
    with BFGS(atoms, logfile=None, trajectory=str(tmp_path / "a.traj")) as optimiser:
        optimiser.attach(lambda: iterations.append(atoms.calc.get_number_of_iterations()))
        assert optimiser.run(fmax=0.005, steps=20)
    assert iterations[-1] < iterations[0]
    assert atoms.get_potential_energy() == pytest.approx(cold_energy(atoms), abs=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda atoms: atoms.set_cell((3.2, 3.2, 3.0)),
        lambda atoms: atoms.set_atomic_numbers([2, 2]),
        lambda atoms: atoms.set_initial_magnetic_moments([1, 1]),
        lambda atoms: atoms.calc.set(ECUT="6 Ha"),
        lambda atoms: atoms.calc.set(moments="H=1"),
    ],
    ids=["cell", "numbers", "moments", "settings", "setting of moments"],
)
def test_other_changes_than_positions_start_afresh(change):
    atoms = hydrogen()
    before = atoms.get_potential_energy()
    change(atoms)
    assert atoms.get_potential_energy() == pytest.approx(cold_energy(atoms), abs=1e-8)
    assert abs(atoms.get_potential_energy() - before) > 0.01


def test_settings_are_checked_when_given(hybrid):
    with pytest.raises(InputError, match="'ecut'"):
        DaskISDF(ecutt="5 Ha")
    with pytest.raises(InputError, match="positive"):
        hybrid.calc.set(xc="PBE0", rank=-1)
    assert hybrid.calc.set(ecut="8 Ry") == {}
    assert hybrid.calc.get_xc_functional() == "HSE06"
    assert "energy" in hybrid.calc.results


def test_a_failure_leaves_no_results():
    atoms = hydrogen()
    good = atoms.get_potential_energy()
    atoms.positions[1, 2] = 0.01
    for _ in range(2):
        with pytest.raises(InputError, match="overlap"):
            atoms.get_potential_energy()
    with pytest.raises(PropertyNotPresent):
        atoms.calc.get_eigenvalues()
    atoms.positions[1, 2] = 0.85
    assert atoms.get_potential_energy() == pytest.approx(good, abs=1e-4)
    atoms.calc.set(max_iterations=1)
    with pytest.raises(ConvergenceError):
        atoms.get_forces()
    assert atoms.calc.results == {}


def test_it_outlives_its_client():
    atoms = hydrogen()
    with connect(workers=1):
        on_client = atoms.get_potential_energy()
    atoms.translate((1e-6, 0, 0))
    assert atoms.get_potential_energy() == pytest.approx(on_client, abs=1e-4)
