"""Stops and resumes of hybrid DFT itself, on the smallest systems."""

import multiprocessing
import random
import signal
import time

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from classical import ENSEMBLES, after_step, frames, md, resume, resume_until_killed, sending
from upf_files import write_upf

from daskisdf import ConvergenceError, jobs
from daskisdf.io.store.writer import RunWriter
from daskisdf.jobs.parameters import RelaxParameters, ScfParameters
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

H2 = Atoms("H2", [[1.5, 1.6, 1.4], [1.6, 1.5, 2.2]], cell=[3.0, 3.0, 3.5], pbc=True)
HYBRID = Settings(ecut="3 Ha", exchange="isdf", bands=2)
SILICON = bulk("Si")
SILICON.rattle(0.05, seed=1)
SMEARING = {"smearing": "fermi-dirac", "smearing_width": 0.3}


def hydrogen(store, steps, **more):
    return md(store, steps, H2, settings=HYBRID, timestep="0.3 fs", **more)


def restored_calculation(store):
    job = jobs.stored_job(store)
    calculation = BornOppenheimer(job.structure, job.settings)
    with RunWriter.open(store) as writer:
        calculation.restore(writer.rewind()["engine"])
    return calculation


def assert_same_trajectory(store, other):
    one, two = frames(store), frames(other)
    assert one.step.values.tolist() == two.step.values.tolist()
    np.testing.assert_allclose(one.positions, two.positions, atol=1e-10, rtol=0)
    np.testing.assert_allclose(one.conserved_energy, two.conserved_energy, atol=1e-8, rtol=0)
    assert (one.exchange_builds == two.exchange_builds).all()


@pytest.mark.parametrize(
    "name",
    ["mts", *(n for n in ENSEMBLES if "mts" not in n)],
)
@pytest.mark.slow
def test_four_and_four_steps_equal_eight(store, name):
    whole = hydrogen(store.with_name("whole"), 8, **ENSEMBLES[name]).store
    hydrogen(store, 4, **ENSEMBLES[name])
    resume(store, steps=8)
    assert_same_trajectory(store, whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {"exchange": "isdf", "rank": 3},
        {"xc": "PBE", "kpts": (2, 1, 1), "magnetization": 2}
        | {"smearing": "fermi-dirac", "smearing_width": "0.02 Ha"},
    ],
    ids=["isdf", "spin-kpoints-smearing"],
)
def test_a_signal_inside_an_scf_resumes_exactly_without_the_pseudopotential_file(store, more):
    write_upf(upf := store.with_name("Si.upf"), "Si")
    settings = Settings(ecut="3 Ha", pseudopotentials={"Si": upf}, **more)
    run = {"atoms": SILICON, "settings": settings, "mts": 2 if "exchange" in more else 1}
    whole = md(store.with_name("whole"), 5, **run).store
    stages = []

    def stop_in_step_4(progress):
        stages.append(getattr(progress, "step", None) or getattr(progress, "stage", None))
        in_last_calculation = run["mts"] == 1 or getattr(progress, "exchange_builds", 0)
        if 3 in stages[:-1] and in_last_calculation:
            sending()()

    assert md(store, 5, observer=stop_in_step_4, **run).last.step == 3
    upf.unlink()
    resume(store)
    assert_same_trajectory(store, whole)


@pytest.mark.parametrize(
    "more",
    [
        {"exchange": "isdf"},
        pytest.param({"exchange": "isdf"} | SMEARING, marks=pytest.mark.slow),
        pytest.param({"exchange": "exact", "bands": 6}, marks=pytest.mark.slow),
    ],
    ids=["isdf", "smearing", "exact"],
)
def test_a_converged_hybrid_scf_resumes_with_no_pbe_stage_and_two_builds_at_most(store, more):
    # In double precision: the noise of single precision is as large as the bound on the energy.
    settings = Settings(ecut="3 Ha", tolerance="1e-10 Ha", **more)
    first = jobs.run_scf(SILICON, settings, ScfParameters(store=store)).result
    free = {"iterations": 0, "semilocal_iterations": 0, "exchange_builds": 0, "seconds": {}}
    np.testing.assert_equal(vars(resume(store).result), vars(first) | free)

    # The stored orbitals are those of that result, as the next step of a trajectory needs.
    calculation = restored_calculation(store)
    again = calculation.evaluate(calculation.structure.positions)
    assert first.semilocal_iterations > 0
    assert again.semilocal_iterations == 0
    assert again.exchange_builds <= 2
    assert again.free_energy == pytest.approx(first.free_energy, abs=1e-7)


@pytest.mark.slow
def test_a_crude_fit_resumes_on_the_stored_points(store):
    """Its energy cannot show that: it errs to first order in the orbitals."""
    settings = Settings(ecut="3 Ha", exchange="isdf", rank=2, **SMEARING)
    first = jobs.run_scf(SILICON, settings, ScfParameters(store=store)).result
    calculation = restored_calculation(store)
    points = np.array(calculation.snapshot()["exchange_points"])
    again = calculation.evaluate(calculation.structure.positions)
    assert len(points) == first.exchange.points
    np.testing.assert_array_equal(calculation.snapshot()["exchange_points"], points)
    assert "interpolation points" in first.seconds
    assert "interpolation points" not in again.seconds
    assert again.exchange_builds <= 2


@pytest.mark.slow
def test_an_scf_that_ran_out_of_iterations_goes_on_from_there(store):
    whole = jobs.run_scf(SILICON, Settings(ecut="3 Ha")).result
    few = Settings(ecut="3 Ha", max_iterations=whole.iterations - 2)
    with pytest.raises(ConvergenceError):
        jobs.run_scf(SILICON, few, ScfParameters(store=store))
    assert frames(store).attrs["status"] == "unfinished"
    rest = resume(store, max_iterations=100).result
    assert rest.semilocal_iterations == 0
    assert rest.iterations < whole.iterations
    assert rest.free_energy == pytest.approx(whole.free_energy, abs=1e-7)


@pytest.mark.slow
def test_a_stopped_relaxation_ends_where_the_unbroken_one_does(store):
    def relax(path, observer=None):
        return jobs.run_relax(H2, HYBRID, RelaxParameters(store=path), observer=observer)

    whole = relax(store.with_name("whole"))
    assert not relax(store, after_step(0, sending(), "semilocal")).finished
    np.testing.assert_allclose(resume(store).atoms.positions, whole.atoms.positions, atol=1e-10)


STEPS = 24
KILLED_RUN = {"checkpoint_interval": 1, "mts": 2, "ensemble": "nvt", "thermostat": "csvr"}


@pytest.mark.slow
def test_a_run_killed_twenty_times_ends_on_the_unbroken_trajectory(store):
    began = time.monotonic()
    whole = hydrogen(store.with_name("whole"), STEPS, **KILLED_RUN).store
    step_seconds = (time.monotonic() - began) / STEPS
    hydrogen(store, 0, **KILLED_RUN)
    # A server that has done the imports makes each life cheap.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["daskisdf.scf.born_oppenheimer", "daskisdf.jobs.md", "classical"]
    )
    chance, steps, torn = random.Random(0), [], 0
    for life in range(20):
        fatal = (
            {"syncs": chance.randrange(150)}
            if life % 2
            else {"seconds": chance.uniform(0, 2 * step_seconds)}
        )
        if life % 4 == 2:  # these lives gain ground, however slow the machine
            fatal["from_step"] = steps[-1] + 2
        child = context.Process(target=resume_until_killed, args=(store, STEPS), kwargs=fatal)
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        listed = frames(store).attrs["checkpoints"]
        steps.append(listed[0]["step"])
        torn += len(list((store / "checkpoints").glob("step-*"))) > len(listed)
    assert torn >= 3
    assert len(set(steps)) >= 5
    resume(store, steps=STEPS)
    assert_same_trajectory(store, whole)
