import classical
import numpy as np
import pytest
from ase import Atoms, units
from ase.constraints import FixAtoms, FixBondLength, FixCartesian, FixCom, FixScaled
from ase.md.verlet import VelocityVerlet
from classical import cluster, frames, md, morse, resume

from daskisdf import InputError, jobs
from daskisdf.io.store import read_electrons
from daskisdf.jobs.parameters import MdParameters
from daskisdf.settings import Settings

pytestmark = pytest.mark.usefixtures("stand_in")


def moving():
    atoms = cluster()
    atoms.set_masses([28, 30, 2, 28, 13])
    momenta = np.random.default_rng(0).normal(size=(5, 3))
    atoms.set_momenta(momenta - momenta.mean(axis=0))
    return atoms


def test_the_stored_numbers_are_those_of_ases_own_integrator(store):
    outcome = md(store, 20, moving(), temperature=None, timestep="0.5 fs")
    atoms = moving()
    atoms.calc, atoms.constraints = classical.Morse(classical.NET_FORCE), FixCom()
    VelocityVerlet(atoms, 0.5 * units.fs).run(20)
    atoms.calc, atoms.constraints = classical.Morse(), []
    last = frames(store).isel(step=-1)
    assert (last.step, last.time) == (20, 10.0)
    np.testing.assert_allclose(last.positions, atoms.positions, atol=1e-7)
    np.testing.assert_allclose(last.velocities, atoms.get_velocities() * units.fs, atol=1e-8)
    np.testing.assert_allclose(last.forces, atoms.get_forces(), atol=1e-6)
    np.testing.assert_allclose(outcome.atoms.get_momenta(), atoms.get_momenta(), atol=1e-6)
    assert last.conserved_energy == pytest.approx(atoms.get_total_energy(), abs=1e-6)
    assert last.temperature == pytest.approx(atoms.get_temperature() * 15 / 12, rel=1e-5)


def test_a_net_force_and_a_given_drift_do_not_move_the_centre_of_mass(store, caplog):
    atoms = moving()
    atoms.set_velocities(atoms.get_velocities() + 0.2)
    md(store, 30, atoms, ensemble="nvt")
    run = frames(store)
    centre = (run.positions * run.masses).sum("atom") / run.masses.sum()
    assert np.abs(centre - centre[0]).max() < 1e-13
    assert "drift of the centre of mass" in caplog.text


def test_the_files_velocities_win_unless_random_ones_are_asked_for(caplog):
    assert md(None, 0, moving()).last.temperature != pytest.approx(300, rel=0.1)
    assert "temperature has no effect" in caplog.text
    assert md(None, 0, moving(), velocities="random").last.temperature == pytest.approx(300)
    assert md(None, 0, temperature=None).last.temperature == 0


@pytest.mark.parametrize("thermostat", ["nose-hoover", "nose-hoover-chain", "csvr"])
def test_atoms_at_rest_are_heated(thermostat):
    atoms = cluster()
    atoms.set_velocities(np.full((5, 3), 0.1))  # all drift, so nothing is left
    last = md(None, 5, atoms, ensemble="nvt", thermostat=thermostat).last
    assert 0 < last.temperature < 1000


def test_constraints_hold_are_counted_and_survive_a_resume(store):
    atoms = cluster()
    atoms.cell = [[12, 0, 0], [5, 11, 0], [3, 2, 12]]
    atoms.constraints = [FixAtoms([0]), FixCartesian(1, (0, 0, 1)), FixScaled(2, (1, 0, 0))]
    md(store, 5, atoms, ensemble="nvt", thermostat="csvr")
    outcome = resume(store, steps=20)
    run = frames(store)
    moved = (run.positions - run.positions[0]).values
    assert not moved[:, 0].any()
    assert not moved[:, 1, 2].any()
    assert np.abs((moved[:, 2] @ np.linalg.inv(atoms.cell))[:, 0]).max() < 1e-15
    assert np.abs(moved[-1, 1:, 0]).min() > 1e-4
    assert run.temperature[0] == pytest.approx(300)
    np.testing.assert_allclose(run.kinetic_energy, 10 / 2 * units.kB * run.temperature)
    assert outcome.atoms.get_number_of_degrees_of_freedom() == 10


def test_between_hybrid_steps_nothing_passes_for_a_hybrid_result(unbroken):
    run = frames(unbroken("mts"))
    hybrid = run.step % 3 == 0
    for name in ("potential_energy", "conserved_energy", "forces", "fit_error"):
        assert (run[name].notnull() == hybrid).all()
    assert run.exchange_builds.values.tolist() == [2, 0, 0] * 3
    assert run.positions.notnull().all()
    assert run.temperature.notnull().all()
    energy = morse(run.positions[6].values / units.Bohr)[0]
    assert run.potential_energy[6] == pytest.approx(energy * units.Ha)
    electrons = read_electrons(unbroken("mts"))
    assert (electrons.step, electrons.fermi_level) == (6, pytest.approx(energy))


def test_a_growing_fit_error_is_reported_once_for_each_doubling(store, monkeypatch, caplog):
    errors = iter([1e-5, 3e-5, 5e-5, 6e-5, 9e-5, 2e-4])
    monkeypatch.setattr(classical.Classical, "fit_error", lambda self: next(errors))
    md(store, 1)
    resume(store, steps=5)
    assert [r.args[0] for r in caplog.records if "fit error" in r.message] == [2, 5]


def test_energy_that_is_not_conserved_is_reported_from_the_start_of_the_run(store, caplog):
    md(store.with_name("careful"), 8, timestep=1)
    assert "conserved energy" not in caplog.text
    md(store, 1, timestep=22)
    resume(store, steps=6)
    step, change = next(r.args for r in caplog.records if "conserved energy" in r.message)
    energies = frames(store).conserved_energy.values / units.Hartree / len(cluster())
    assert change == pytest.approx(energies[step] - energies[0])
    assert step == np.argmax(abs(energies - energies[0]) > 5e-4)


def test_the_store_says_what_was_chosen_even_between_hybrid_steps(unbroken):
    attributes = frames(unbroken("mts")).attrs
    assert (attributes["functional"], attributes["exchange"]["method"]) == ("hybrid", "isdf")
    assert attributes["exchange"]["cutoff"] == pytest.approx(5 * units.Hartree)


def constrained(constraint):
    atoms = cluster()
    atoms.constraints = [constraint]
    return atoms


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"atoms": constrained(FixBondLength(0, 1))}, "FixBondLength.* not supported"),
        ({"atoms": constrained(FixAtoms(range(5)))}, "Nothing can move"),
        ({"atoms": constrained(FixAtoms([5]))}, "atom"),
        ({"atoms": Atoms("Si", cell=[3, 3, 3], pbc=True)}, "Nothing can move"),
        ({"atoms": Atoms(cluster(), masses=[1, 1, 0, 1, 1])}, "mass"),
        ({"settings": Settings(ecut="5 Ha", xc="PBE"), "mts": 2}, "mts"),
        ({"velocities": "file"}, "no velocities"),
        ({"ensemble": "nvt", "thermostat_mass": 1}, "Raise thermostat_mass"),
        ({"ensemble": "nvt", "temperature": 0}, "temperature"),
        ({"thermostat": "csvr"}, "nvt"),
        ({"ensemble": "nvt", "thermostat": "csvr", "thermostat_mass": 1e5}, "no mass"),
        ({"ensemble": "nvt", "thermostat": "nose", "chain_length": 2}, "chain_length"),
        ({"ensemble": "nvt", "thermostat_time": 9, "thermostat_mass": 1e5}, "Keep one"),
    ],
)
def test_a_run_that_cannot_work_is_refused_before_a_store_is_made(store, arguments, message):
    with pytest.raises(InputError, match=message):
        md(store, 2, **arguments)
    assert not any(store.parent.iterdir())


def test_a_time_limit_without_a_store_is_refused():
    with pytest.raises(InputError, match="needs a store"):
        MdParameters(steps=1, max_time="1 h")


def test_the_store_spells_out_the_thermostats_defaults(unbroken):
    parameters = frames(unbroken("chain")).attrs["parameters"]
    assert (parameters["thermostat_time"], parameters["chain_length"]) == ("50 fs", 3)
    assert jobs.stored_job(unbroken("chain")).parameters.thermostat == "nose-hoover-chain"
