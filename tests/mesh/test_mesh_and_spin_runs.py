"""Whole calculations with k-points, spin and a core correction."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from upf_files import write_upf

from daskisdf import DaskISDF

DOJO = Path(__file__).parents[3] / "shared/public/pseudo/Si_NCSR_ONCVPSP_v0.5_dojo.upf"
EXACT = {"exchange": "exact", "exchange_cutoff": "full"}
FORCE = units.Hartree / units.Bohr
slow = pytest.mark.slow


def hydrogen():
    cell = [(2.4, 0.1, 0), (0.5, 2.3, 0), (0.2, -0.3, 2.9)]
    return Atoms("H2", [(0.1, 0.2, 0), (0.5, 0.3, 0.75)], cell=cell, pbc=True)


def silicon():
    atoms = bulk("Si", a=5.43)
    atoms.positions[1] += (0.08, -0.03, 0.05)
    return atoms


def aluminium():
    atoms = bulk("Al", orthorhombic=True)
    atoms.positions[1] += (0.08, -0.03, 0.05)
    return atoms


def solved(atoms, **settings):
    """The free energy in Ha for each atom, the forces in Ha/bohr, and the calculator."""
    atoms.calc = DaskISDF(**{"ecut": "3 Ha"} | settings)
    energy = atoms.get_potential_energy(force_consistent=True)
    return energy / units.Hartree / len(atoms), atoms.get_forces() / FORCE, atoms.calc


def assert_forces_are_the_slope(atoms, **settings):
    _, forces, _ = solved(atoms, **{"tolerance": "1e-10 Ha"} | settings)
    direction, step, energies = np.array([0.48, -0.6, 0.64]), 0.004, []
    for move in (step, -2 * step):
        atoms.positions[1] += move * direction
        energies.append(atoms.get_potential_energy(force_consistent=True))
    slope = (energies[0] - energies[1]) / (2 * step) / FORCE
    assert abs(slope) > 2e-3
    assert forces[1] @ direction == pytest.approx(-slope, abs=2e-5)


@pytest.mark.parametrize(
    ("build", "xc", "grid"),
    [(hydrogen, "PBE0", (8, 8, 10)), pytest.param(silicon, "HSE06", (12, 12, 12), marks=slow)],
)
def test_a_mesh_is_its_supercell(build, xc, grid):
    settings = {"xc": xc, "tolerance": "1e-11 Ha", **EXACT}
    energy, forces, _ = solved(build(), kpts=(2, 2, 1), grid=grid, **settings)
    doubled = (2 * grid[0], 2 * grid[1], grid[2])
    large_energy, large_forces, _ = solved(build().repeat((2, 2, 1)), grid=doubled, **settings)
    assert energy == pytest.approx(large_energy, abs=1e-7)
    assert np.tile(forces, (4, 1)) == pytest.approx(large_forces, abs=5e-6)


METAL = {"smearing": "gaussian", "smearing_width": "0.02 Ha"}


@pytest.mark.parametrize(
    ("build", "settings"),
    [
        (silicon, {"kpts": (3, 2, 1), "kpts_shift": (0, 1, 1), "bands": 6}),
        (hydrogen, {"kpts": (3, 2, 1), "magnetization": 2}),
        pytest.param(silicon, {"kpts": (2, 2, 2), "points": "qrcp", "ecut": "6 Ha"}, marks=slow),
        pytest.param(silicon, {"kpts": (2, 2, 2), "xc": "HF", "ecut": "6 Ha"}, marks=slow),
        pytest.param(aluminium, {"kpts": (3, 2, 1), "magnetization": 1, **METAL}, marks=slow),
    ],
)
def test_the_fit_keeps_the_promise(build, settings):
    energy, forces, exact = solved(build(), **settings, **EXACT, tolerance="1e-9 Ha")
    fitted_energy, fitted_forces, fitted = solved(build(), **settings, exchange="isdf")
    assert fitted.results["exchange"]["method"] == "isdf"
    assert fitted_energy == pytest.approx(energy, abs=1e-5)
    assert fitted_forces == pytest.approx(forces, abs=1.5e-4)
    levels = exact.results["eigenvalues"]
    assert fitted.results["eigenvalues"] == pytest.approx(levels, abs=5e-4 * units.Hartree)


@pytest.mark.parametrize("exchange", ["exact", "isdf"])
def test_one_electron_does_not_repel_itself(exchange):
    edge, madelung = 7.0, 2.837297479
    atom = Atoms("H", cell=[edge * units.Bohr] * 3, pbc=True, magmoms=[1])
    settings = {"xc": "HF", "bands": 10, "exchange": exchange, "exchange_cutoff": "full"}
    *_, calculator = solved(atom, ecut="5 Ha", **settings)
    occupations = [calculator.get_occupation_numbers(spin=spin).tolist() for spin in (0, 1)]
    assert occupations == [[1] + 9 * [0], 10 * [0]]
    terms = calculator.results["energy_terms"]
    left = (terms["hartree"] + terms["exact_exchange"]) / units.Hartree
    # The G = 0 term is the energy of a point charge among its images.
    assert left == pytest.approx(-madelung / (2 * edge), abs=2e-6)


@pytest.mark.parametrize("xc", ["PBE", pytest.param("HSE06", marks=slow)])
def test_forces_with_a_core_correction_on_a_mesh(xc, tmp_path):
    files = {"Si": str(write_upf(tmp_path / "Si.upf", core=1.0))}
    assert_forces_are_the_slope(silicon(), xc=xc, kpts=(2, 2, 1), pseudopotentials=files)


@slow
@pytest.mark.skipif(not DOJO.exists(), reason="needs the PseudoDojo file of silicon")
@pytest.mark.parametrize("xc", ["PBE", "HSE06"])
def test_forces_with_the_pseudodojo_file(xc):
    settings = {"ecut": "8 Ha", "kpts": (2, 2, 1), "pseudopotentials": {"Si": str(DOJO)}}
    assert_forces_are_the_slope(silicon(), xc=xc, **settings)


@slow
def test_forces_of_a_magnetic_metal_on_a_mesh():
    atoms = aluminium()
    atoms.positions[1] += (0.1, -0.12, 0.12)  # for a force well above the limit
    assert_forces_are_the_slope(atoms, kpts=(3, 2, 1), magnetization=1, **METAL, **EXACT)


@pytest.mark.parametrize(
    "settings",
    [{"charge": 1, "magnetization": 1}, pytest.param({"kpts_shift": (1, 0, 0)}, marks=slow)],
)
def test_dynamics_on_a_mesh_conserves_the_energy(settings):
    atoms = hydrogen()
    solved(atoms, xc="PBE0", kpts=(3, 1, 1), exchange="isdf", **settings)
    start, dynamics = atoms.get_total_energy(), VelocityVerlet(atoms, 0.15 * units.fs)
    dynamics.run(4)
    assert abs(atoms.get_total_energy() - start) < 0.01 * atoms.get_kinetic_energy()
