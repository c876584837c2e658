import ase.io
import classical
import numpy as np
import pytest
from ase import units
from ase.io.cube import read_cube_data
from synthetic_runs import write_store

from daskisdf import InputError, read_structure
from daskisdf.analysis import export, frames, write_report
from daskisdf.io.job import read_job
from daskisdf.io.system import system_of

FIXED = np.array([[1, 1, 1], [0, 0, 1], [0, 0, 0], [0, 0, 0]], bool)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "run.zarr"
    return path, write_store(path, steps=6, mts=2, spins=2, fixed=FIXED)


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "a.db", "a.xyz.gz", "mysql.json"])
def test_trajectory_keeps_everything(stored, tmp_path, name):
    store, written = stored
    done = export(store, tmp_path / name, every=3)
    assert done.frames == 3
    assert done.notes == ("Frames between hybrid steps have no energies or forces: 1 of these.",)
    first, inner, last = ase.io.read(tmp_path / name, ":")
    np.testing.assert_allclose(last.positions, written["positions"][6], atol=1e-7)
    np.testing.assert_allclose(
        last.get_velocities() * units.fs, written["velocities"][6], atol=1e-9
    )
    np.testing.assert_allclose(last.get_forces(), written["forces"][6] * ~FIXED, atol=1e-7)
    assert last.get_potential_energy(force_consistent=True) == written["potential_energy"][6]
    assert last.get_potential_energy() == written["zero_smearing_energy"][6]
    assert first.get_masses()[1] == 13.003
    assert inner.calc is None or not inner.calc.results
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_frames_cross_blocks_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "VECTOR_FRAMES", 4)
    monkeypatch.setattr(frames, "BLOCK_BYTES", 1)
    written = write_store(tmp_path / "run.zarr", kind="relax", steps=10)
    export(tmp_path / "run.zarr", tmp_path / "a.traj")
    images = ase.io.read(tmp_path / "a.traj", ":")
    np.testing.assert_array_equal([atoms.positions for atoms in images], written["positions"])
    assert not images[0].has("momenta")


def test_single_frame_format_gets_the_last_and_says_so(stored, tmp_path):
    store, written = stored
    done = export(store, tmp_path / "POSCAR", every=4)
    assert "last of 7, step 6" in done.notes[0]
    assert "drops: energies, forces" in done.notes[1]
    atoms = ase.io.read(tmp_path / "POSCAR")
    np.testing.assert_allclose(atoms.positions, written["positions"][6])


@pytest.mark.parametrize(("name", "frame"), [("a.xyz", -1), ("POSCAR", 2), ("a.xsf", 0)])
def test_one_frame_can_be_chosen(stored, tmp_path, name, frame):
    export(stored[0], tmp_path / name, frame=frame)
    (atoms,) = ase.io.read(tmp_path / name, ":")
    np.testing.assert_allclose(atoms.positions, stored[1]["positions"][frame], atol=1e-7)


def test_an_unconverged_geometry_is_called_so(tmp_path):
    write_store(tmp_path / "run.zarr", kind="relax", steps=1, status="unconverged")
    assert "unconverged" in export(tmp_path / "run.zarr", tmp_path / "POSCAR").notes[-1]


@pytest.mark.parametrize("format", ["lammps-data", "vasp"])
def test_inputs_for_other_programs_keep_the_speeds(tmp_path, format):
    written = write_store(tmp_path / "run.zarr", steps=1)
    export(tmp_path / "run.zarr", tmp_path / "start", format=format)
    velocities = ase.io.read(tmp_path / "start", format=format).get_velocities() * units.fs
    speeds = np.linalg.norm([velocities, written["velocities"][-1]], axis=-1)
    np.testing.assert_allclose(*speeds, rtol=1e-5)


def test_selective_dynamics_survive_or_are_missed_aloud(tmp_path):
    write_store(tmp_path / "run.zarr", steps=1, fixed_scaled=FIXED)
    export(tmp_path / "run.zarr", tmp_path / "POSCAR")
    assert ase.io.read(tmp_path / "POSCAR").get_number_of_degrees_of_freedom() == 8
    done = export(tmp_path / "run.zarr", tmp_path / "a.xyz")
    assert "some of the constraints" in done.notes[0]


def test_cartesian_constraints_become_selective_dynamics_where_the_cell_allows(tmp_path):
    write_store(tmp_path / "run.zarr", steps=1, fixed=FIXED, cell=np.diag([5.0, 6, 7])[[2, 0, 1]])
    assert "constraints" not in " ".join(export(tmp_path / "run.zarr", tmp_path / "POSCAR").notes)
    np.testing.assert_array_equal(
        system_of(read_structure(tmp_path / "POSCAR"), True)["fixed"], FIXED
    )


@pytest.fixture(scope="module")
def cation(tmp_path_factory):
    path = tmp_path_factory.mktemp("cation") / "run.zarr"
    settings = {"charge": 1.0, "magnetization": 1.0}
    write_store(path, kind="scf", steps=0, settings=settings, moments=np.array([2.0, 0, -1, 0]))
    return path


SPIN = "initial moments, charge (1), magnetization (1)"


@pytest.mark.parametrize(
    ("format", "lost"),
    [
        ("extxyz", None),
        ("traj", None),
        ("json", "magnetization (1)"),
        ("espresso-in", "energies, forces"),
        ("lammps-data", f"energies, forces, {SPIN}"),
        ("vasp", f"energies, forces, masses, {SPIN}"),
        ("cif", f"energies, forces, masses, {SPIN}"),
    ],
)
def test_what_a_format_loses_is_named(cation, tmp_path, format, lost):
    notes = export(cation, tmp_path / f"a.{format}", format=format).notes
    dropped = [note.split(": ")[1].split(".")[0] for note in notes if "drops" in note]
    assert dropped == [lost] * bool(lost)


def test_a_format_that_cannot_be_checked_says_what_to_look_for(cation, tmp_path):
    (note,) = export(cation, tmp_path / "a", format="elk-in").notes
    assert note.endswith("masses, initial moments, charge, magnetization.")


def test_an_exported_xyz_file_runs_with_its_charge_and_spin(cation, tmp_path):
    export(cation, tmp_path / "a.xyz")
    assert read_job(tmp_path / "a.xyz").settings == {"charge": 1, "magnetization": 1}
    assert read_job(tmp_path / "a.xyz", overrides={"charge": 0}).settings["charge"] == 0
    (tmp_path / "b.xyz").write_text((tmp_path / "a.xyz").read_text().replace("daskisdf", "other"))
    assert read_job(tmp_path / "b.xyz").settings == {}


def test_each_isotope_is_an_atom_type_of_lammps(cation, tmp_path):
    export(cation, tmp_path / "a.data.gz", format="lammps-data")
    atoms = ase.io.read(tmp_path / "a.data.gz", format="lammps-data")
    np.testing.assert_allclose(atoms.get_masses(), [28.085, 13.003, 28.085, 12.011], rtol=1e-7)
    assert list(atoms.arrays["type"]) == [3, 2, 3, 1]


@pytest.mark.parametrize("format", ["lammps-data", "cif", "proteindatabank"])
def test_a_left_handed_cell_does_not_give_the_mirror_image(tmp_path, format):
    written = write_store(tmp_path / "run.zarr", kind="scf", steps=0)
    export(tmp_path / "run.zarr", tmp_path / "a", format=format)
    atoms = ase.io.read(tmp_path / "a", format=format)
    # The vectors are now the negatives of the run's, and so are the fractional coordinates.
    cell = np.array([[2.15, 0, 2.15], [0, 4.3, 4.3], [2.15, 2.15, 0]])
    sums = atoms.get_scaled_positions() + written["positions"][0] @ np.linalg.inv(cell)
    assert np.linalg.det(cell) < 0 < np.linalg.det(atoms.cell)
    np.testing.assert_allclose(sums, sums.round(), atol=1e-3)


@pytest.mark.parametrize("mts", [1, 3])
@pytest.mark.slow
def test_the_last_frame_is_the_last_step_whatever_the_output_interval(tmp_path, monkeypatch, mts):
    classical.install(monkeypatch.setattr)
    for interval in (1, 2):
        store = tmp_path / f"{interval}.zarr"
        classical.md(store, 5, output_interval=interval, mts=mts)
        export(store, tmp_path / f"{interval}.traj", frame=-1)
    expected, found = (ase.io.read(tmp_path / f"{interval}.traj") for interval in (1, 2))
    assert found.info == pytest.approx({"step": 5, "time_fs": 5})
    np.testing.assert_array_equal(found.positions, expected.positions)
    np.testing.assert_allclose(found.get_momenta(), expected.get_momenta(), rtol=1e-12)
    assert (found.calc is None) == (mts == 3)
    for name, value in expected.calc.results.items() if mts == 1 else ():
        np.testing.assert_allclose(found.calc.results[name], value, rtol=1e-12)

    assert "step 5" in export(store, tmp_path / "POSCAR").notes[0]
    whole = export(store, tmp_path / "all.xyz")
    assert (whole.frames, "--frame -1" in whole.notes[0]) == (3, True)
    if mts == 1:
        page = write_report(store, tmp_path / "a.html").read_text()
        assert "5 steps" in page
        assert f"{found.positions[0, 0]:.5f}" in page


@pytest.mark.parametrize(("format", "count"), [(None, 16), ("spin-cube", 2)])
def test_cube_holds_the_electrons_where_they_are(stored, tmp_path, format, count):
    store, written = stored
    export(store, tmp_path / "rho.cube", format=format)
    density, atoms = read_cube_data(tmp_path / "rho.cube")
    assert density.mean() * atoms.get_volume() / units.Bohr**3 == pytest.approx(count, rel=1e-5)
    assert np.unravel_index(density.argmax(), density.shape) == (2, 3, 0)
    np.testing.assert_allclose(atoms.cell, [[2.15, 0, 2.15], [0, 4.3, 4.3], [2.15, 2.15, 0]], 1e-5)
    shifts = atoms.cell.scaled_positions(atoms.positions - written["positions"][6])
    np.testing.assert_allclose(shifts, shifts.round(), atol=1e-5)
    assert (np.abs(atoms.get_scaled_positions(wrap=False) - 0.5) <= 0.5).all()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.docx", {}, "Unknown format 'docx'"),
        ("a", {}, "tells no format"),
        ("a.xyz", {"format": "extxzy"}, "Did you mean extxyz"),
        ("OUTCAR", {}, "cannot write"),
        ("a", {"format": "postgresql"}, "database server"),
        ("a.xyz", {"every": 0}, "every"),
        ("a.xyz", {"frame": 7}, "the run has 7"),
        ("a.xyz", {"frame": 0, "every": 2}, "Keep one"),
        ("a.cube", {"frame": 0}, "last checkpoint"),
        ("missing/a.xyz", {}, "does not exist"),
        (".", {"format": "extxyz", "overwrite": True}, "is a folder"),
        ("a", {"format": "prismatic"}, "orthorhombic"),
    ],
)
def test_refusals_leave_nothing(stored, tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        export(stored[0], tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_unasked_or_by_a_failure(stored, tmp_path):
    store, out = stored[0], tmp_path / "a.arc"
    out.write_text("mine")
    with pytest.raises(InputError, match=r"a\.arc exists"):
        export(store, out)
    with pytest.raises(InputError, match=r"a\.arc exists"):
        export(store, tmp_path / "a.xtd")  # which writes a.arc beside itself
    with pytest.raises(InputError, match="could not write"):
        export(store, out, format="prismatic", overwrite=True)
    with pytest.raises(InputError, match="inside the store"):
        export(store, store / "zarr.json", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    export(store, out, format="PDB", overwrite=True)
    assert len(ase.io.read(out, ":", format="proteindatabank")) == 7
