"""ASE's own tools, run on the calculator."""

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotPresent, kpts2ndarray
from ase.constraints import FixAtoms
from ase.dft import DOS
from ase.dft.kpoints import get_monkhorst_pack_size_and_offset
from ase.md import VelocityVerlet
from ase.mep import NEB
from ase.spectrum.band_structure import calculate_band_structure
from ase.units import fs
from ase.vibrations import Vibrations

from daskisdf import DaskISDF


def hydrogen(length=0.85, **settings):
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, length)], cell=(3.2, 3.2, 3.6), pbc=True)
    atoms.calc = DaskISDF(xc="LDA", ecut="4 Ha", **settings)
    return atoms


@pytest.fixture(scope="module")
def silicon():
    atoms = bulk("Si")
    atoms.calc = DaskISDF(xc="LDA", ecut="3 Ha", nbands=6, kpts={"size": (3, 2, 2), "gamma": True})
    atoms.get_forces()
    return atoms


def test_get_properties_takes_the_finished_results(silicon):
    results = silicon.calc.results
    found = silicon.get_properties(["energy", "forces", "eigenvalues", "nbands"])
    assert (found["energy"], found["nbands"]) == (results["energy"], 6)
    assert silicon.calc.results is results
    with pytest.raises(PropertyNotPresent, match="dipole"):
        silicon.get_properties(["dipole"])


@pytest.mark.parametrize("width", [0, 0.1])
def test_the_dos_holds_the_electrons(silicon, width):
    dos = DOS(silicon.calc, width=width, npts=2001)
    energies = dos.get_energies()
    middle = np.mean(silicon.calc.get_homo_lumo()) - silicon.calc.get_fermi_level()
    states = dos.get_dos()[energies < middle].sum() * (energies[1] - energies[0])
    assert states == pytest.approx(8, abs=0.1)


def test_each_point_of_the_mesh_maps_to_itself_or_its_opposite(silicon):
    calc = silicon.calc
    whole, index = calc.get_bz_k_points(), calc.get_bz_to_ibz_map()
    mapped = calc.get_ibz_k_points()[index]
    apart = [abs((whole + sign * mapped + 0.5) % 1 - 0.5).max(axis=1) for sign in (1, -1)]
    assert np.min(apart, axis=0).max() < 1e-12
    assert np.bincount(index) / 12 == pytest.approx(calc.get_k_point_weights())


@pytest.mark.parametrize("pbc", [True, (True, True, False)])
@pytest.mark.parametrize("gamma", [None, True, False])
@pytest.mark.parametrize(
    "mesh", [{"size": (2, 3, 1)}, {"density": 2}, {"density": 1, "even": True}]
)
def test_a_dictionary_gives_the_k_points_of_ase(mesh, gamma, pbc):
    calc = DaskISDF(ecut="4 Ha", kpts_shift=(0, 1, 0))
    calc.set(kpts=mesh | {"gamma": gamma})
    calc.atoms = Atoms("He", cell=(3, 5, 7), pbc=pbc)
    ours, theirs = calc.get_bz_k_points(), kpts2ndarray(mesh | {"gamma": gamma}, calc.atoms)
    assert get_monkhorst_pack_size_and_offset(ours)[0].prod() == len(theirs)
    assert {*map(tuple, (ours % 1).round(9))} == {*map(tuple, (theirs.round(12) % 1).round(9))}


def test_a_band_structure_passes_through_the_eigenvalues_of_the_mesh(tmp_path):
    atoms = hydrogen(kpts=(1, 2, 1), tolerance="1e-10 Ha")
    atoms.calc.directory = tmp_path
    bands = calculate_band_structure(atoms, atoms.cell.bandpath("GX", npoints=3))
    on_mesh = [atoms.calc.get_eigenvalues(kpt)[0] for kpt in (0, 1)]
    assert bands.energies[0, ::2, 0] == pytest.approx(on_mesh, abs=2e-3)
    assert not list(tmp_path.iterdir())


def test_a_database_keeps_enough_to_repeat_the_run(silicon, tmp_path):
    database = ase.db.connect(tmp_path / "a.db")
    row = database.get(database.write(silicon))
    assert (row.calculator, row.energy) == ("daskisdf", silicon.get_potential_energy())
    assert row.calculator_parameters["bands"] == 6
    assert DaskISDF(**row.calculator_parameters).set(**silicon.calc.todict()) == {}


def test_vibrations_give_the_curvature_of_the_energy(tmp_path):
    atoms = hydrogen(tolerance="1e-11 Ha")
    vibrations = Vibrations(atoms, indices=[1], name=tmp_path / "vib")
    vibrations.run()
    energies = []
    for z in (0.84, 0.85, 0.86):
        atoms.positions[1, 2] = z
        energies.append(atoms.get_potential_energy())
    curvature = np.diff(energies, 2)[0] / 0.01**2
    assert vibrations.get_vibrations().get_hessian_2d()[2, 2] == pytest.approx(curvature, rel=0.02)


def test_the_images_of_a_band_can_share_a_calculator():
    images = [hydrogen(length) for length in (0.8, 0.9, 1.0)]
    alone = images[1].get_potential_energy()
    for image in images:
        image.calc, image.constraints = images[0].calc, [FixAtoms([0])]
    band = NEB(images, allow_shared_calculator=True, method="improvedtangent")
    assert abs(band.get_forces()).max() < 1e-2  # the images lie on the path, evenly spaced
    assert band.energies[1] == pytest.approx(alone, abs=1e-4)


def test_dynamics_conserves_the_energy_in_its_trajectory(tmp_path):
    with VelocityVerlet(hydrogen(), 0.2 * fs, trajectory=str(tmp_path / "a.traj")) as dynamics:
        dynamics.run(3)
    frames = ase.io.read(tmp_path / "a.traj", ":")
    assert np.ptp([one.get_total_energy() for one in frames]) < frames[-1].get_kinetic_energy() / 20
