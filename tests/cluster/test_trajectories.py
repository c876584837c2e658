"""Wherever a trajectory runs, and whatever happens to its workers, it is the one on threads."""

import os
import random
import re
import signal
import subprocess
import threading
import time

import dask
import numpy as np
import psutil
import pytest
from ase import Atoms
from clusters import DEPLOY, SMALL_JOB, command, eventually, inside, md_arguments, process, program

from daskisdf import open_run
from daskisdf.cluster import connect
from daskisdf.jobs import run_md
from daskisdf.jobs.parameters import MdParameters
from daskisdf.progress import StepProgress
from daskisdf.settings import Settings

MOLECULE = Atoms("H2", [(1.7, 1.8, 1.6), (1.8, 1.7, 2.38)], cell=[3.5, 3.5, 4], pbc=True)


@pytest.fixture
def two_blocks():
    """A molecule's orbitals would be one block, and lie on one worker."""
    with dask.config.set({"daskisdf.parts": 2}):
        yield


def trajectory(store, steps, observer=None, **settings):
    parameters = MdParameters(
        steps=steps, timestep="0.4 fs", temperature=300, store=store, checkpoint_interval=2
    )
    settings = Settings(**{"ecut": "4 Ha", "exchange": "isdf"} | settings)
    assert run_md(MOLECULE, settings, parameters, observer=observer).finished
    return store


def assert_same(store, reference):
    """Only the order of sums differs between places, which the SCF's tolerance then bounds."""
    run, expected = open_run(store), open_run(reference)
    np.testing.assert_array_equal(run.step, expected.step)
    for name, tolerance in [("positions", 1e-8), ("forces", 1e-6), ("conserved_energy", 1e-7)]:
        np.testing.assert_allclose(run[name], expected[name], rtol=0, atol=tolerance, err_msg=name)


def test_two_worker_processes_agree_with_threads(tmp_path, two_blocks):
    reference = trajectory(tmp_path / "threads.zarr", 1)
    with connect(workers=2) as client:
        assert_same(trajectory(tmp_path / "workers.zarr", 1), reference)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        names = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))
    assert {"kmeans-assign", "solve", "exchange"} <= names


@pytest.mark.slurm
def test_a_trajectory_through_slurm_agrees_with_threads(squeue, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DASKISDF__PARTS", "2")

    def run(store, *flags):
        subprocess.run(command(*md_arguments(tmp_path, 2, "--store", store, *flags)), check=True)
        return store

    assert_same(run("slurm.zarr", "--cluster", DEPLOY / "local-slurm.toml"), run("threads.zarr"))
    assert len(list(tmp_path.glob("daskisdf-jobs/*/*.err"))) == 2


@pytest.mark.namespaces
def test_a_cut_link_between_nodes_leaves_the_trajectory_unchanged(network, tmp_path, monkeypatch):
    """Driver and jobs each have a network of their own, and the driver must find its address."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DASK_DASKISDF__PARTS", "3")
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP", "11s")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=":")
    hub, *nodes = network
    job = f"nodes=({' '.join(map(str, nodes))}); n=${{1//[^0-9]}}"
    start = 'nsenter --net --target ${nodes[n]} bash "$1" > $1.log 2>&1 < /dev/null &'
    program(tmp_path / "bin/sbatch", f"{job}; {start} echo $((101 + n))")
    program(tmp_path / "bin/squeue", "echo RUNNING")
    program(tmp_path / "bin/scancel", f'echo "$@" > {tmp_path}/cancelled')
    cluster = {"system": "slurm", **SMALL_JOB, "jobs": len(nodes), "host": "none", "wait": "3 min"}
    (tmp_path / "cluster.toml").write_text("".join(f"{k} = {v!r}\n" for k, v in cluster.items()))

    arguments = md_arguments(tmp_path, 6, "--checkpoint-interval", 2, "--store")
    subprocess.run(command(*arguments, "threads.zarr"), check=True)
    driver = command(*arguments, "nodes.zarr", "--cluster", "cluster.toml")
    with process(*inside(hub), *driver, stderr=subprocess.PIPE) as run:
        eventually(lambda: list(tmp_path.glob("nodes.zarr/checkpoints/step-2-*")), seconds=300)
        time.sleep(0.5)
        subprocess.run([*inside(hub), "ip", "link", "set", "port1", "down"], check=True)
        messages = run.communicate(timeout=600)[1]
        assert run.returncode == 0, messages
    assert re.search(r"(?s)Running on 3 workers.*Going back to the last checkpoint", messages)
    assert_same("nodes.zarr", "threads.zarr")
    for n in range(len(nodes)):
        (log,) = tmp_path.glob(f"daskisdf-jobs/*/job{n}.sh.log")
        assert re.search(
            rf"(?s)worker at: +tls://10.99.0.{n + 2}:.*to: +tls://10.99.0.1:", log.read_text()
        )
    assert (tmp_path / "cancelled").read_text().split() == ["101", "102", "103"]
    assert not list(tmp_path.rglob("tls.key"))


@pytest.mark.slow
def test_resuming_on_another_number_of_workers_leaves_the_trajectory_unchanged(tmp_path):
    def run(*arguments):
        subprocess.run(
            command(*arguments), check=True, env=os.environ | {"DASK_DASKISDF__PARTS": "3"}
        )

    run(*md_arguments(tmp_path, 3, "--store", tmp_path / "threads.zarr"))
    run(*md_arguments(tmp_path, 1, "--store", tmp_path / "workers.zarr", "--workers", 2))
    run("resume", tmp_path / "workers.zarr", "--steps", 3, "--workers", 3)
    assert_same(tmp_path / "workers.zarr", tmp_path / "threads.zarr")


@pytest.mark.slow
def test_five_killed_workers_leave_the_trajectory_unchanged(tmp_path, caplog, two_blocks):
    steps, chance = 12, random.Random(5)
    reference = trajectory(tmp_path / "threads.zarr", steps)
    doomed_steps, timers, killed = set(chance.sample(range(steps - 2), 5)), [], set()

    def kill(pid):
        os.kill(pid, signal.SIGKILL)
        killed.add(pid)

    def observer(progress):
        if isinstance(progress, StepProgress) and progress.step in doomed_steps:
            doomed_steps.remove(progress.step)
            alive = set(client.run(os.getpid, on_error="ignore").values())
            victim = chance.choice(sorted(alive - {timer.args[0] for timer in timers}))
            # The blow lands somewhere in the next step's graphs, or in its checkpoint.
            timers.append(threading.Timer(chance.random() * 0.8, kill, [victim]))
            timers[-1].start()

    with connect(workers=3) as client:
        broken = trajectory(tmp_path / "broken.zarr", steps, observer)
        assert len(killed) == 5
    assert "Going back to the last checkpoint" in caplog.text
    assert_same(broken, reference)


@pytest.mark.slow
def test_tasks_and_memory_stay_flat_over_200_steps(tmp_path):
    readings = []

    def observer(progress):
        if isinstance(progress, StepProgress):
            on_workers = sum(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values())
            megabytes = [each.memory_info().rss / 1e6 for each in processes]
            tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            readings.append([tasks, on_workers, *megabytes])

    with connect(workers=2) as client:
        processes = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        trajectory(tmp_path / "run.zarr", 200, observer, tolerance="1e-5 Ha")
    early, late = np.median(readings[40:80], axis=0), np.median(readings[160:200], axis=0)
    print("Tasks on scheduler and workers, MB of the workers:", early, late)  # noqa: T201
    assert all(late[:2] <= early[:2])
    assert all(late[2:] < 1.03 * early[2:])
