import ase.io
import classical
import numpy as np
import pytest
from ase import Atoms, units
from synthetic_runs import run_of

from daskisdf import open_run, read_structure
from daskisdf.analysis import export, mean_square_displacement, radial_distribution, write_report


def breathing(atoms, fractional, scales):
    cells = scales[:, None, None] * atoms.cell.array
    run = run_of(atoms, positions=fractional @ cells)
    return run.assign(cells=(("step", "vector", "xyz"), cells))


def test_the_rdf_takes_each_frame_in_its_own_cell():
    atoms, scales = Atoms("Ar", cell=[[2, 0, 0], [4, 2, 0], [0, 0, 2]]), np.array([0.95, 1.15])
    result = radial_distribution(breathing(atoms, np.ones((2, 1, 3)), scales), r_max=2.6, bins=13)
    np.testing.assert_allclose(result.coordination.values.ravel(), [0] * 9 + [3, 3, 6, 6])
    uniform = np.mean((2 * scales) ** -3) * 4 / 3 * np.pi * (2.0**3 - 1.8**3)
    assert result.g[0, 0, 9] == pytest.approx(3 / uniform)


def test_a_breathing_cell_does_not_displace_an_atom_that_has_wandered_far():
    atoms, steps = Atoms("ArKr", cell=[5, 5, 5]), np.arange(40)
    fractional = np.full((40, 2, 3), 30.0)
    fractional[:, 1, 0] += 0.01 * steps
    result = mean_square_displacement(breathing(atoms, fractional, 1 + 0.05 * (-1.0) ** steps))
    np.testing.assert_allclose(result.msd, [0 * result.lag, (0.05 * result.lag) ** 2], atol=1e-9)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Frames of steps 0, 4 and 8 in a left-handed cell, and the checkpoint of step 9."""
    store, atoms = tmp_path_factory.mktemp("npt") / "run.zarr", classical.crystal()
    atoms.set_cell(atoms.cell[[1, 0, 2]])
    atoms.info["title"] = "Squeezed"
    npt = {"ensemble": "npt", "pressure": 30, "barostat": "flexible", "barostat_time": 300}
    with pytest.MonkeyPatch.context() as patch:
        classical.install(patch.setattr, classical.Crystal)
        outcome = classical.md(store, 9, atoms, output_interval=4, **npt)
    ase.io.write(store.with_name("last.traj"), outcome.atoms)
    return store


@pytest.mark.parametrize(
    "format", ["extxyz", "traj", "vasp-xdatcar", "cif", "proteindatabank", "xsf"]
)
def test_each_exported_frame_has_its_cell(store, tmp_path, format):
    run = open_run(store)
    images = ase.io.read(export(store, tmp_path / "out", format=format).path, ":", format=format)
    for atoms, cell, positions in zip(images, run.cells.values, run.positions.values, strict=True):
        np.testing.assert_allclose(atoms.cell @ atoms.cell.T, cell @ cell.T, atol=5e-3)
        expected = Atoms(atoms.numbers, positions, cell=cell, pbc=True)
        distances = [each.get_all_distances(mic=True) for each in (atoms, expected)]
        np.testing.assert_allclose(*distances, atol=3e-3)
    if format in ("extxyz", "traj"):
        np.testing.assert_allclose([each.get_stress() for each in images], run.stress)
        assert images[-1].info["title"] == "Squeezed"


@pytest.mark.parametrize("name", ["POSCAR", "last.extxyz", "density.cube"])
def test_the_last_step_has_its_cell_even_off_the_output_interval(store, tmp_path, name):
    path = export(store, tmp_path / name, frame=-1 if "xyz" in name else None).path
    found = ase.io.read(path) if "cube" in name else read_structure(path)
    last = ase.io.read(store.with_name("last.traj"))
    np.testing.assert_allclose(found.cell, last.cell, atol=1e-5)
    assert abs(last.cell - open_run(store).cells.values[-1]).max() > 1e-3


@pytest.mark.slow
def test_the_report_shows_volume_and_pressure(store, tmp_path):
    page, run = write_report(store, tmp_path / "run.html").read_text(), open_run(store)
    volume = abs(np.linalg.det(run.cells)).mean()
    assert f"Mean {volume:.2f} Å³" in page
    assert f"{run.masses.values.sum() * units._amu / volume * 1e27:.4f}" in page
    assert f"Mean {run.pressure.values.mean():.3f} GPa" in page
