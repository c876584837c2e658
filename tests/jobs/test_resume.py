import shutil
import signal
import threading
import time

import classical
import numpy as np
import pytest
import xarray as xr
from ase import optimize
from ase.constraints import FixAtoms
from classical import (
    ENSEMBLES,
    SETTINGS,
    after_step,
    assert_same_frames,
    cluster,
    frames,
    md,
    resume,
    sending,
)

from daskisdf import ConvergenceError, InputError, jobs
from daskisdf.io.store import read_electrons
from daskisdf.jobs.parameters import PARAMETERS, RelaxParameters, ScfParameters
from daskisdf.parallel.workers import own_cores

pytestmark = pytest.mark.usefixtures("stand_in")


@pytest.mark.parametrize("name", ENSEMBLES)
def test_four_and_four_steps_equal_eight_in_a_moved_store(store, unbroken, name):
    md(store, 4, **ENSEMBLES[name])
    moved = store.rename(store.with_name("moved"))
    outcome = resume(moved, steps=8)
    assert (outcome.finished, outcome.last.step, outcome.store) == (True, 8, moved)
    assert_same_frames(moved, unbroken(name))


@pytest.mark.parametrize("first", [0, 3, 4])
def test_no_frame_is_missing_or_doubled_wherever_the_stop_falls(store, unbroken, first):
    md(store, first, output_interval=3)
    resume(store, steps=8)
    xr.testing.assert_equal(frames(store), frames(unbroken("nve")).sel(step=[0, 3, 6]))


@pytest.mark.parametrize(
    ("name", "number", "step", "stage", "reached"),
    [
        ("csvr", signal.SIGTERM, 3, "hybrid", 3),
        ("chain", signal.SIGUSR1, 2, None, 2),
        ("nve", signal.SIGINT, -1, "hybrid", None),
        ("mts-csvr", signal.SIGTERM, 0, "hybrid", 2),
        ("mts", signal.SIGUSR2, 4, "semilocal", 4),
    ],
)
def test_a_signal_ends_the_run_at_a_checkpoint(store, unbroken, name, number, step, stage, reached):
    before = signal.getsignal(number)
    observer = after_step(step, sending(number), stage)
    outcome = md(store, 8, observer=observer, checkpoint_interval=100, **ENSEMBLES[name])
    assert (outcome.finished, outcome.stopped_by) == (False, number.name)
    assert (outcome.last and outcome.last.step) == reached
    assert signal.getsignal(number) == before
    attrs = frames(store).attrs
    assert attrs["status"] == "unfinished"
    assert attrs["checkpoints"][0]["step"] == (reached or -1)
    assert resume(store).finished
    assert_same_frames(store, unbroken(name))


@pytest.mark.parametrize(("handler", "reason"), [("SIG_DFL", "SIGHUP"), ("SIG_IGN", None)])
def test_a_closed_terminal_stops_the_run_except_under_nohup(store, handler, reason):
    before = signal.signal(signal.SIGHUP, getattr(signal, handler))
    try:
        assert md(store, 3, observer=after_step(1, sending(signal.SIGHUP))).stopped_by == reason
    finally:
        signal.signal(signal.SIGHUP, before)


def test_a_second_ctrl_c_leaves_at_once_and_the_store_still_resumes(store, unbroken):
    def twice():
        sending(signal.SIGINT)()
        sending(signal.SIGINT)()

    with pytest.raises(KeyboardInterrupt):
        md(store, 8, observer=after_step(5, twice))
    resume(store)
    assert_same_frames(store, unbroken("nve"))


def test_max_time_stops_the_run_and_is_not_inherited(store, unbroken, monkeypatch):
    now = time.monotonic

    def an_hour_passes():
        monkeypatch.setattr(time, "monotonic", lambda: now() + 3600)

    outcome = md(store, 8, max_time="1 h", observer=after_step(2, an_hour_passes))
    assert (outcome.stopped_by, outcome.last.step) == ("max_time", 2)
    assert jobs.stored_job(store).parameters.max_time is None
    resume(store)
    assert_same_frames(store, unbroken("nve"))


def test_a_job_runs_outside_the_main_thread():
    outcomes = []
    thread = threading.Thread(target=lambda: outcomes.append(md(None, 2)))
    thread.start()
    thread.join()
    assert outcomes[0].finished


def test_a_finished_run_is_left_as_it_is(store, monkeypatch):
    first = md(store, 4)
    before = frames(store)
    monkeypatch.setattr(classical.Classical, "evaluate", None)
    again = resume(store)
    assert again.finished
    assert again.last == first.last
    assert (again.atoms.positions == first.atoms.positions).all()
    with pytest.raises(InputError, match=r"already at step 4.*give 7"):
        resume(store, steps=3)
    xr.testing.assert_identical(frames(store), before)


def test_an_scf_that_fails_leaves_the_steps_before_it(store, unbroken):
    def fail():
        raise ConvergenceError("out of iterations")

    with pytest.raises(ConvergenceError):
        md(store, 8, observer=after_step(4, fail, "hybrid"), checkpoint_interval=100)
    assert (frames(store).attrs["status"], read_electrons(store).step) == ("unfinished", 4)
    resume(store, max_iterations=500)
    assert jobs.stored_job(store).settings.max_iterations == 500


def test_a_stopped_scf_goes_on_from_its_last_iteration(store):
    parameters = ScfParameters(store=store)
    stopped = jobs.run_scf(cluster(), SETTINGS, parameters, observer=lambda _: sending()())
    assert (stopped.finished, stopped.result, frames(store).sizes["step"]) == (False, None, 0)
    with pytest.raises(InputError, match="no converged electrons"):
        read_electrons(store)
    with pytest.raises(InputError, match="no steps"):
        resume(store, steps=3)
    result = resume(store).result
    assert result.iterations == classical.ITERATIONS - 1
    assert resume(store).result.free_energy == result.free_energy
    assert (frames(store).attrs["status"], frames(store).sizes["step"]) == ("finished", 1)
    assert (read_electrons(store).density == result.density).all()


@pytest.mark.parametrize("kind", ["scf", "relax", "md"])
def test_the_first_scf_is_saved_on_its_way(store, kind):
    """A copy of the store is what a kill would leave."""
    killed, iterations = store.with_name("killed"), []

    def copy(progress):
        if getattr(progress, "iteration", 0) == 1 and not killed.exists():
            shutil.copytree(store, killed)

    more = {"scf": {}, "relax": {"fmax": 1}, "md": {"steps": 2}}[kind]
    parameters = PARAMETERS[kind](store=store, **more)
    getattr(jobs, f"run_{kind}")(cluster(), SETTINGS, parameters, observer=copy)
    assert min(entry["step"] for entry in frames(store).attrs["checkpoints"]) >= 0
    resume(killed, lambda progress: iterations.append(getattr(progress, "iteration", None)))
    assert iterations[:3] in ([0, 1], [0, 1, None])
    assert_same_frames(killed, store)


def test_threads_belong_to_one_invocation(store):
    seen = []
    md(store, 1, settings=SETTINGS.replace(threads=7), observer=lambda _: seen.append(own_cores()))
    resume(store, lambda _: seen.append(own_cores()), steps=2, threads=5)
    assert "threads" not in frames(store).attrs["settings"]
    resume(store, lambda _: seen.append(own_cores()), steps=3)
    assert seen == [7] * 8 + [5] * 4 + [own_cores()] * 4


@pytest.mark.parametrize("held", [[], [1]])
def test_relax_and_md_report_the_same_forces_and_fmax_is_tested_on_them(store, held):
    atoms = cluster()
    atoms.constraints = [FixAtoms(held)]
    relaxed = jobs.run_relax(atoms, SETTINGS, RelaxParameters(store=store, fmax=0.005)).atoms
    scf = jobs.run_scf(relaxed, SETTINGS, ScfParameters(store=store.with_name("scf"))).store
    forces = frames(scf).forces.values[0]
    assert np.linalg.norm(np.delete(forces, held, axis=0), axis=1).max() < 0.005
    for other in (store, md(store.with_name("md"), 0, relaxed).store):
        np.testing.assert_allclose(frames(other).forces[-1], forces, atol=1e-8)


@pytest.mark.parametrize("optimizer", ["bfgs", "lbfgs", "fire"])
def test_a_relaxation_that_runs_out_of_steps_fails_and_resumes_exactly(store, optimizer):
    def relax(path, **more):
        parameters = RelaxParameters(
            store=path, optimizer=optimizer, fmax=0.04, semilocal_steps=0, **more
        )
        return jobs.run_relax(atoms, SETTINGS, parameters)

    atoms = cluster()
    atoms.constraints = [FixAtoms([1])]
    whole = relax(store.with_name("whole"))
    alone = atoms.copy()
    alone.calc = classical.Morse()
    ases = getattr(optimize, optimizer.upper())(alone, logfile=None)
    ases.run(fmax=0.04)
    assert whole.last.step == ases.nsteps
    np.testing.assert_allclose(whole.atoms.positions, alone.positions, atol=1e-5)

    with pytest.raises(ConvergenceError, match=r"after 4 steps.*resume"):
        relax(store, steps=4)
    assert frames(store).attrs["status"] == "unconverged"
    with pytest.raises(ConvergenceError):
        resume(store)
    assert resume(store, steps=200).finished
    assert_same_frames(store, whole.store)
    assert resume(store).result.free_energy == whole.result.free_energy
