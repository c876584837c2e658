"""Cube files of orbitals, and of the potential with open boundaries."""

import json
import re
import shlex

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.io.cube import read_cube
from click.testing import CliRunner

import daskisdf
from daskisdf import InputError
from daskisdf.analysis import export, write_report
from daskisdf.cli import main
from daskisdf.io.store import read_electrons


def stored(folder, atoms, name="run.zarr", **settings):
    settings = {"xc": "LDA", "ecut": "3 Ha", "threads": 1} | settings
    daskisdf.run(atoms, "scf", store=folder / name, **settings)
    return folder / name


def cube(store, **choice):
    """The values, the position of each in angstrom, the atoms, and the notes."""
    done = export(store, store.with_suffix(".cube"), overwrite=True, **choice)
    with done.path.open() as file:
        read = read_cube(file)
    values, atoms = read["data"], read["atoms"]
    fractions = np.moveaxis(np.indices(values.shape), 0, -1) / values.shape
    return values, read["origin"] + fractions @ atoms.cell, atoms, " ".join(done.notes)


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    return stored(tmp_path_factory.mktemp("si"), bulk("Si"), kpts=(2, 2, 2), bands=5)


@pytest.mark.slow
def test_orbitals_of_the_whole_mesh_add_up_to_the_density(tmp_path):
    """The bond lies in a diagonal mirror, which misses the origin."""
    chain = Atoms("H2", [(0.3, 0.2, 0.1), (0.85, 0.75, 0.1)], cell=[2.2, 2.2, 2.0], pbc=True)
    store, mesh = (
        stored(tmp_path, chain, kpts=(3, 3, 1)),
        np.indices((3, 3, 1)).reshape(3, -1).T / 3,
    )
    squares = [cube(store, format="orbital-density-cube", band=1, kpoint=k)[0] for k in mesh]
    assert abs(squares[1] - squares[3]).max() > 1e-3  # images of each other, and unlike
    assert 2 * np.mean(squares, axis=0) == pytest.approx(cube(store)[0], abs=2e-5)
    plain = stored(tmp_path, chain, "plain.zarr", kpts=(3, 3, 1), symmetry=False)
    for n in (1, 3):
        assert cube(plain, band=1, kpoint=mesh[n])[0] == pytest.approx(squares[n], abs=2e-5)


def test_homo_and_lumo_are_sought_over_the_mesh(silicon, tmp_path):
    levels = read_electrons(silicon).eigenvalues[0] * units.Hartree
    line = f"export {silicon} {tmp_path}/a.cube --band LUMO --json"
    answer = json.loads(CliRunner().invoke(main, shlex.split(line)).stdout)
    assert levels[:, 4].argmin() > 0
    assert answer["format"] == "orbital-density-cube"
    assert f"eigenvalue is {levels[:, 4].min():.4f} eV and the occupation 0" in answer["notes"][0]
    values, _, atoms, notes = cube(silicon, band="homo")
    assert f"{levels[0, 3]:.4f} eV" in notes
    assert "Bands 2 to 4 are degenerate" in notes
    assert np.mean(values**2) * atoms.get_volume() / units.Bohr**3 == pytest.approx(1, rel=1e-5)
    lowest = cube(silicon, band="homo-3")[0]
    assert lowest**2 == pytest.approx(
        cube(silicon, band=1, format="orbital-density-cube")[0], abs=1e-6
    )
    assert abs(np.mean(values * lowest)) < 1e-7


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"band": "lumo+1"}, "Run it again with --bands 6"),
        ({"band": 0}, "below the first"),
        ({"band": "top"}, "homo, lumo"),
        ({"format": "orbital-cube"}, "needs a band"),
        ({"band": 1, "spin": "up"}, "no spin"),
        ({"band": 1, "kpoint": "0.4,0,0"}, "nearest is -0.5,0,0"),
        ({"band": 1, "kpoint": "X"}, "Cannot read the k-point"),
        ({"band": 1, "kpoint": "1/2 0 0", "format": "orbital-cube"}, "orbital-density-cube"),
        ({"band": 1, "format": "potential-cube"}, "holds none"),
        ({"band": 1, "frame": 0}, "Only the last checkpoint"),
    ],
)
def test_bad_choices_are_refused(silicon, choice, cause, tmp_path):
    with pytest.raises(InputError, match=re.escape(cause)):
        export(silicon, tmp_path / "a.cube", **choice)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_ion_across_the_faces_of_its_box(tmp_path):
    ion = Atoms("H2", [(0.1, 0.2, 0.5), (0.1, 0.2, 6.5)], cell=[6.5, 6.7, 7], pbc=True)
    store = stored(
        tmp_path, ion, boundary="isolated", charge=1, magnetization=1, bands=2, ecut="6 Ha"
    )
    potential, points, atoms, _ = cube(store, format="potential-cube")
    assert atoms.get_distance(0, 1) == pytest.approx(1, abs=1e-4)
    offsets = points - atoms.positions.mean(axis=0)
    distances = np.linalg.norm(offsets, axis=-1)
    # Out to the corners, which are further from some of the charge than from its images. The
    # cutoff leaves ripples, which average out over a shell.
    for inner in (3, 4, 5):
        shell = (inner < distances) & (distances < inner + 1)
        charge = -np.mean(potential[shell] * distances[shell]) / (units.Hartree * units.Bohr)
        assert charge == pytest.approx(1, abs=2e-3)

    bonding, antibonding = (cube(store, band=n, spin="up")[0] for n in (1, 2))
    assert bonding**2 == pytest.approx(cube(store, format="spin-cube")[0], abs=2e-5)
    assert abs(np.corrcoef(antibonding.ravel(), (bonding * offsets[..., 2]).ravel())[0, 1]) > 0.8
    assert "band 1, spin down" in cube(store, band="lumo")[3]
    with pytest.raises(InputError, match="up or down"):
        cube(store, band=1)
    with pytest.raises(InputError, match="has no bands"):
        daskisdf.band_structure(store)


@pytest.mark.slow
def test_a_polar_slab_has_two_flat_vacuum_levels_and_bands_in_its_plane(tmp_path):
    slab = Atoms("HCl", [(0, 0, 0), (0, 0, 1.3)], cell=[3.2, 3.2, 14], pbc=True)
    store = stored(tmp_path, slab, boundary="slab", kpts=(2, 2, 1), ecut="12 Ha")
    potential, points, _, _ = cube(store, format="potential-cube")
    profile, z = potential.mean(axis=(0, 1)), points[0, 0, :, 2]
    page = write_report(store, tmp_path / "a.html", compute=False).read_text()
    below, above = map(float, re.search(r"above</th>\s*<td>(\S+), (\S+) eV", page).groups())
    assert abs(above - below) > 1
    profile = np.convolve(profile, [0.25, 0.5, 0.25], "same")[1:-1]  # the cutoff leaves ripples
    assert profile[z[1:-1] < -4] == pytest.approx(below, abs=2e-3)
    assert profile[z[1:-1] > 5.5] == pytest.approx(above, abs=2e-3)
    assert daskisdf.band_structure(store, points=6).path.path == "MGXM"
    with pytest.raises(InputError, match="only in its plane"):
        daskisdf.band_structure(store, "GA", special_points={"A": (0, 0, 0.5)})
