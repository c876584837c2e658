"""From the electrons to the analysis, with nothing stood in for."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.io.cube import read_cube_data

from daskisdf import analysis, jobs, open_run
from daskisdf.jobs.parameters import MdParameters, ScfParameters
from daskisdf.settings import Settings


@pytest.mark.slow
def test_silicon_on_a_mesh_has_eight_electrons_in_its_bonds(tmp_path):
    store = tmp_path / "run.zarr"
    settings = Settings(xc="PBE", ecut="5 Ha", kpts=(2, 2, 2), bands=6)
    jobs.run_scf(bulk("Si"), settings, ScfParameters(store=str(store)))
    states = analysis.density_of_states(store)
    assert states.occupied.integrate("energy").item() == pytest.approx(8)
    assert states.dos.integrate("energy").item() == pytest.approx(12)

    analysis.export(store, tmp_path / "rho.cube")
    density, atoms = read_cube_data(tmp_path / "rho.cube")
    assert density.mean() * atoms.get_volume() / units.Bohr**3 == pytest.approx(8, rel=1e-5)
    peak = np.array(np.unravel_index(density.argmax(), density.shape)) / density.shape
    atoms += Atoms("X", [peak @ atoms.cell])
    assert atoms.get_distances(2, [0, 1], mic=True).sum() == pytest.approx(2.351, abs=0.1)
    page = analysis.write_report(store, tmp_path / "a.html", compute=False).read_text()
    assert "Single point of Si2" in page


@pytest.mark.slow
def test_hydrogen_vibrates_as_its_bond_length_does(tmp_path):
    store = tmp_path / "run.zarr"
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.85]], cell=[4, 4, 4], pbc=True)
    parameters = MdParameters(store=str(store), steps=80, timestep="0.5 fs", temperature=0)
    jobs.run_md(atoms, Settings(xc="PBE", ecut="8 Ha"), parameters)
    run = open_run(store).load()

    stretch = run.velocities.values[1:, 1, 2]
    turns = run.time.values[2:][stretch[1:] * stretch[:-1] < 0]
    wavenumber = 33356.41 / (2 * np.diff(turns).mean())
    spectrum = analysis.power_spectrum(store).total
    assert spectrum.idxmax() == pytest.approx(wavenumber, rel=0.02)
    kinetic = float(run.kinetic_energy.mean())
    assert spectrum.integrate("wavenumber") == pytest.approx(kinetic, rel=0.05)

    analysis.export(store, tmp_path / "a.traj")
    kinetic = [frame.get_kinetic_energy() for frame in ase.io.read(tmp_path / "a.traj", ":")]
    np.testing.assert_allclose(kinetic, run.kinetic_energy, rtol=1e-7)
    assert "Not shown" not in analysis.write_report(store, tmp_path / "a.html").read_text()
