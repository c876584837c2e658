"""Short runs with electrons: at constant pressure, and for the infrared spectrum."""

import json

import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from classical import after_step, assert_same_frames, md, resume, sending
from click.testing import CliRunner

from daskisdf import open_run
from daskisdf.analysis import write_report
from daskisdf.cli import main
from daskisdf.settings import Settings

pytestmark = pytest.mark.slow
NPT = {"ensemble": "npt", "pressure": 2}


def energy_error(store):
    """The largest change of the conserved quantity, in Ha per atom."""
    run = open_run(store)
    return float(abs(run.conserved_energy - run.conserved_energy[0]).max()) / (
        units.Ha * run.sizes["atom"]
    )


def test_only_the_time_step_spoils_the_conserved_quantity(tmp_path):
    settings, errors = Settings(xc="PBE", ecut="5 Ha", kpts=(2, 2, 2)), []
    for timestep in (2, 1):
        store, parameters = tmp_path / f"{timestep}.zarr", {"timestep": timestep, **NPT}
        md(store, 16 // timestep, bulk("Si"), settings=settings, barostat="flexible", **parameters)
        errors.append(energy_error(store))
    assert errors[0] < 2e-5
    assert errors[0] / errors[1] > 3


def test_a_hybrid_with_multiple_time_steps_conserves_it_and_resumes_exactly(tmp_path):
    whole, stopped = tmp_path / "whole.zarr", tmp_path / "stopped.zarr"
    settings = Settings(ecut="5 Ha", exchange="isdf")
    job = {"atoms": bulk("Si", cubic=True), "settings": settings, "mts": 2, "dipole": True, **NPT}
    md(whole, 6, **job)
    assert energy_error(whole) < 5e-6
    assert not md(stopped, 6, observer=after_step(3, sending(), "hybrid"), **job).finished
    resume(stopped)
    assert_same_frames(stopped, whole)


def test_a_vibrating_molecule_absorbs_as_its_dipole_and_bond_length_say(tmp_path):
    atoms, store = molecule("HF", vacuum=2, pbc=True), tmp_path / "run.zarr"
    atoms.set_distance(0, 1, 1.12)  # a little stretched, at this low cutoff
    settings = Settings(xc="PBE", ecut="10 Ha")
    md(store, 56, atoms, settings=settings, timestep=0.4, temperature=None, dipole=True)
    run = open_run(store).load()
    bond = (run.positions[:, 0, 2] - run.positions[:, 1, 2]).values
    charge, fastest = np.polyfit(bond, run.dipole[:, 2], 1)[0], abs(np.diff(bond)).max() / 0.4
    mean_square = (charge * fastest / units.fs) ** 2 / 2
    expected = 974.88 * mean_square / (units.kB * run.temperature.values.mean())  # km/mol

    answer = json.loads(CliRunner().invoke(main, ["infrared", str(store), "--json"]).stdout)
    wavenumber, _, intensity = np.loadtxt(answer["path"], delimiter=",", skiprows=1).T
    assert np.trapezoid(intensity, wavenumber) == pytest.approx(expected, rel=0.03)
    assert "Infrared spectrum" in write_report(store, tmp_path / "run.html").read_text()
