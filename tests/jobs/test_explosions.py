"""A time step that is too long stops the run. Heat and slow drift do not."""

import numpy as np
import pytest
from ase.constraints import FixAtoms
from classical import ENSEMBLES, SETTINGS, after_step, cluster, frames, md, resume

from daskisdf import ConvergenceError, InputError, jobs
from daskisdf.jobs.parameters import ScfParameters
from daskisdf.jobs.watches import StabilityWatch

pytestmark = pytest.mark.usefixtures("stand_in")


def light():
    """Its fastest vibration is that of a bond to hydrogen."""
    atoms = cluster()
    atoms.set_masses([0.25] * 5)
    return atoms


def fail():
    raise ConvergenceError("Raise max_iterations.")


@pytest.mark.parametrize("timestep", [4, 20])
@pytest.mark.parametrize("name", ENSEMBLES)
def test_an_explosion_ends_at_a_good_checkpoint_and_a_shorter_step_goes_on(store, name, timestep):
    with pytest.raises(ConvergenceError, match=f"time step of {timestep} fs.*resume.*--timestep"):
        md(store, 50, light(), timestep=timestep, **ENSEMBLES[name])
    before = frames(store)
    last = before.attrs["checkpoints"][0]["step"]
    assert (before.attrs["status"], before.step[-1]) == ("unfinished", last)

    assert resume(store, steps=last + 9, timestep=0.2).finished
    run = frames(store)
    np.testing.assert_allclose(np.diff(run.time), [timestep] * last + [0.2] * 9)
    assert np.nanmax(abs(run.conserved_energy - run.conserved_energy[0])) < 0.07


def test_the_steps_in_which_an_explosion_builds_up_are_not_kept(store):
    seen = []

    def note(progress):
        seen.extend([progress.conserved_energy] if hasattr(progress, "step") else [])

    with pytest.raises(ConvergenceError, match="exploded"):
        md(store, 200, light(), note, timestep=3, checkpoint_interval=1)
    kept = frames(store).sizes["step"]
    assert kept < len(seen)
    assert max(seen[:kept]) - seen[0] < 5 * 5e-4 < seen[-1] - seen[0]


def test_no_scf_is_spent_on_atoms_that_were_thrown_across_the_cell():
    with pytest.raises(ConvergenceError, match=r"angstrom at once\. The time step of 50 fs"):
        md(None, 1, light(), after_step(0, pytest.fail, "hybrid"), timestep=50)


def test_without_a_store_the_remedy_is_a_new_start():
    with pytest.raises(ConvergenceError, match=r'20 fs.*Start again with --timestep "0.25 fs"'):
        md(None, 1, light(), timestep=20)


@pytest.mark.parametrize(
    ("timestep", "blamed"), [(8, "no SCF.*time step of 8 fs"), (0.2, "^Raise")]
)
def test_an_scf_that_fails_is_put_down_to_the_time_step_only_after_a_long_move(timestep, blamed):
    with pytest.raises(ConvergenceError, match=blamed) as error:
        md(None, 5, light(), after_step(0, fail, "hybrid"), timestep=timestep)
    assert ("iterations" in str(error.value)) == (timestep < 1)


@pytest.mark.parametrize("name", ENSEMBLES)
@pytest.mark.parametrize("temperature", [1, 3000, 100000])
def test_a_sound_run_is_never_stopped(name, temperature):
    atoms = cluster()
    atoms.positions *= 0.85  # its strain alone heats it by thousands of kelvin
    atoms.constraints = [FixAtoms([0])]
    parameters = ENSEMBLES[name] | {"temperature": temperature, "timestep": 1}
    assert md(None, 120, atoms, **parameters).finished


def test_a_slow_drift_is_no_explosion_however_long_the_run():
    watch = StabilityWatch()
    assert not any(watch.excess(1e-6 * step, 1e-3, atoms=1) for step in range(100000))


def test_one_atom_that_explodes_among_many_is_seen():
    watch = StabilityWatch(reference=0.0, heat=1.5)
    assert not watch.excess(0.3, 1.8, atoms=1000, move=0.3)
    assert watch.excess(0.3, 1.8, atoms=1000, move=3.0)


@pytest.mark.parametrize("first", [3, 4, 5])
def test_a_new_time_step_takes_over_anywhere_between_hybrid_steps(store, first):
    before = md(store, first, mts=3, timestep=2)
    after = resume(store, timestep=0.5)
    np.testing.assert_allclose(after.atoms.get_momenta(), before.atoms.get_momenta(), atol=1e-12)
    resume(store, steps=7)
    assert resume(store, steps=9).last.time / before.last.time == pytest.approx(
        (2 * first + 0.5 * (9 - first)) / (2 * first)
    )
    np.testing.assert_allclose(np.diff(frames(store).time), [2] * first + [0.5] * (9 - first))


def test_only_dynamics_takes_a_new_time_step(store):
    parameters = ScfParameters(store=store)
    jobs.run_scf(cluster(), SETTINGS, parameters)
    with pytest.raises(InputError, match="no timestep"):
        resume(store, timestep=1)
