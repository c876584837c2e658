import classical
import numpy as np
import pytest
from ase import units
from ase.constraints import FixAtoms, FixCartesian
from classical import after_step, assert_same_frames, crystal, frames, resume, sending

from daskisdf import ConvergenceError, InputError, open_run
from daskisdf.io.store import read_electrons
from daskisdf.settings import Settings


@pytest.fixture(autouse=True)
def _crystal(monkeypatch):
    classical.install(monkeypatch.setattr, classical.Crystal)


def npt(store, steps, atoms=None, **parameters):
    usual = {"ensemble": "npt", "pressure": "300 kbar", "barostat_time": 500, "timestep": 0.5}
    return classical.md(store, steps, atoms or crystal(), **usual | parameters)


def test_a_run_stores_its_cell_and_conserves_its_quantity(store):
    atoms = crystal()
    atoms.set_constraint(FixAtoms([1]))
    outcome, run = npt(store, 20, atoms, barostat="flexible"), open_run(store).load()
    volumes = np.linalg.det(run.cells)
    assert np.ptp(run.conserved_energy.values) < 0.02 * np.ptp(run.potential_energy.values)
    np.testing.assert_allclose(run.cells[0], run.cell)
    assert volumes[-1] < 0.99 * volumes[0]
    for cell in (outcome.atoms.cell, read_electrons(store).cell * units.Bohr):
        np.testing.assert_allclose(cell, run.cells[-1], atol=1e-14)
    held = (run.positions.values @ np.linalg.inv(run.cells.values))[:, 1]
    np.testing.assert_allclose(held - held[0], 0, atol=1e-13)

    last = run.isel(step=-1)
    stress = classical.periodic_morse(
        last.positions.values / units.Bohr, last.cells.values / units.Bohr
    )[2]
    voigt = stress.ravel()[[0, 4, 8, 5, 2, 1]] * units.Ha / units.Bohr**3
    np.testing.assert_allclose(last.stress, voigt, atol=1e-12)
    pressure = 2 * last.kinetic_energy / (3 * volumes[-1]) - voigt[:3].mean()
    assert last.pressure == pytest.approx(pressure / units.GPa)


@pytest.mark.parametrize(
    "parameters", [{"barostat": "flexible"}, {"thermostat": "csvr", "mts": 3}], ids=str
)
def test_a_stopped_run_resumes_exactly(store, tmp_path, parameters):
    npt(tmp_path / "whole.zarr", 7, **parameters)
    stage = "semilocal" if "mts" in parameters else "hybrid"
    assert not npt(store, 7, observer=after_step(4, sending(), stage), **parameters).finished
    resume(store)
    assert_same_frames(store, tmp_path / "whole.zarr")
    known = np.isfinite(frames(store).pressure)
    assert known.values.tolist() == [step % parameters.get("mts", 1) == 0 for step in range(8)]


def test_a_cell_that_leaves_its_cutoff_is_reported(caplog):
    npt(None, 10)
    assert "plane waves" not in caplog.text
    npt(None, 50, pressure=80)
    assert caplog.text.count("higher than ecut") == 1


def test_a_cell_that_explodes_ends_the_run():
    with pytest.raises(ConvergenceError, match=r"cell was strained by .* barostat_time"):
        npt(None, 5, pressure=1000, barostat_time=25)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"temperature": None}, "npt ensemble needs a temperature"),
        ({"ensemble": "nvt"}, "pressure has no effect without"),
        ({"barostat_time": 10}, "Give at least 25 fs"),
        ({"settings": Settings(ecut="5 Ha", boundary="slab")}, "holds vacuum"),
        ({"settings": Settings(ecut="5 Ha", boundary="isolated")}, "holds vacuum"),
        ({"barostat": "flexible"}, "Fix each atom wholly"),
    ],
)
def test_what_cannot_be_sampled_is_refused(store, parameters, cause):
    atoms = crystal()
    atoms.set_constraint(FixCartesian([0], (1, 0, 0)))
    with pytest.raises(InputError, match=cause):
        npt(store, 1, atoms, **parameters)
    assert not store.exists()
