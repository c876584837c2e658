"""Submitting, watching and replacing jobs, against stand-ins for the queues' commands."""

import os
import signal
import sys
from contextlib import suppress

import dask
import pytest
from clusters import (
    SMALL_JOB,
    eventually,
    free_port,
    listening_hosts,
    own_processes,
    process,
    program,
)

from daskisdf import InputError
from daskisdf.cluster import connect
from daskisdf.cluster.description import Description
from daskisdf.cluster.keys import Keys
from daskisdf.cluster.pool import WorkerPool

# For each system: its commands, its answer to a submission, and of a waiting and an ended job.
QUEUES = {
    "slurm": ("sbatch squeue scancel", "Submitted batch job $n", "PENDING (Priority)", "FAILED"),
    "pbs": ("qsub qstat qdel", "$n", "job_state = Q", "qstat: Unknown Job Id"),
    "lsf": ("bsub bjobs bkill", "Job <$n> is submitted to queue <q1>.", "PEND", "EXIT -"),
    "sge": ("qsub qstat qdel", "Your job $n (x) has been submitted", "owner: me", "do not exist"),
    "htcondor": (
        "condor_submit condor_q condor_rm",
        "1 job(s) submitted to cluster $n.",
        "1 undefined",
        "5 Failed to open output",
    ),
}


class Queue:
    """Numbers its jobs from 101, and runs none."""

    def __init__(self, folder, system):
        self.folder, self.system, self.lines = folder, system, []
        commands, accepted, waiting, ended = QUEUES[system]
        submit, query, cancel = (folder / "bin" / name for name in commands.split())
        count = f"echo >> {folder}/count; n=$((100 + $(wc -l < {folder}/count)))"
        self.submit = program(submit, f'{count}; echo "{accepted}"')
        has_ended = f'[[ -e {folder}/ended$(grep -o "1[0-9][0-9]" <<< "$*") ]]'
        program(query, f'{has_ended} && echo "{ended}" || echo "{waiting}"')
        program(cancel, f'echo "$@" >> {folder}/cancelled')

    def pool(self, **values):
        description = Description.parse({"system": self.system, **SMALL_JOB, **values})
        keys = Keys(self.folder / "crt", self.folder / "key")
        return WorkerPool(description, keys, "tls://127.0.0.1:1", self.folder, self.lines.append)

    def end(self, job):
        (self.folder / f"ended{job}").touch()

    @property
    def submitted(self):
        return len((self.folder / "count").read_text())

    @property
    def cancelled(self):
        return (self.folder / "cancelled").read_text().split()


@pytest.fixture
def queue(request, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    return Queue(tmp_path, getattr(request, "param", "slurm"))


def update(pool, workers, *times):
    for now in times:
        while pool.update(workers, now):
            pass


@pytest.mark.parametrize("queue", QUEUES, indirect=True)
def test_a_job_that_cannot_start_shows_its_own_error(queue):
    pool = queue.pool()
    update(pool, [], 0, 10)
    assert QUEUES[queue.system][2] in pool.diagnose()
    (queue.folder / "daskisdf.e101").write_text("module: command not found\n")
    (queue.folder / "daskisdf.e1012").write_text("another job's log\n")
    queue.end(101)
    update(pool, [], 20, 1000)
    with pytest.raises(InputError, match=r"(?s)Job 101 ended before.*module: command not found$"):
        pool.diagnose()
    assert queue.submitted == 1


@pytest.mark.parametrize("queue", QUEUES, indirect=True)
def test_all_jobs_are_cancelled_in_one_call(queue):
    pool = queue.pool(jobs=2)
    update(pool, [], 0)
    pool.cancel()
    assert (queue.folder / "cancelled").read_text() == "101 102\n"


@pytest.mark.parametrize("answer", ["Submitted batch job 101 on cluster $c", "101;$c"])
def test_jobs_on_other_slurm_clusters_are_found_and_cancelled(queue, answer, monkeypatch):
    """Each cluster has its own numbers, and squeue may name it despite --noheader."""
    monkeypatch.setenv("SQUEUE_PARTITION", "elsewhere")
    program(queue.submit, f'[[ $1 == job0.sh ]] && c=east || c=west; echo "{answer}"')
    program(
        queue.folder / "bin/squeue",
        f"""[[ $1 == --clusters=* && -z $SQUEUE_PARTITION ]] || exit 0
        echo "CLUSTER: ${{1#*=}}"; cat {queue.folder}/${{1#*=}} 2> /dev/null || echo PENDING""",
    )
    pool = queue.pool(jobs=2, job_extra_directives="--clusters=east,west")
    update(pool, [], 0, 10, 20, 30)
    assert pool.diagnose() == "The queue says of job 101 (--clusters=east): PENDING"
    (queue.folder / "west").write_text("FAILED (NonZeroExitCode)")
    update(pool, [], 40, 50)
    assert "Job 101 (--clusters=west) ended before" in pool.diagnose()
    pool.cancel()
    assert queue.cancelled == ["--clusters=west", "101", "--clusters=east", "101"]


@pytest.mark.parametrize("queue", ["sge"], indirect=True)
def test_the_warning_of_a_kill_leaves_no_job_and_no_key(queue, tmp_path):
    cluster = {"system": queue.system, **SMALL_JOB, "dashboard_port": 0}
    code = f"from daskisdf.cluster import connect\nwith connect(cluster={cluster}): pass"
    with process(sys.executable, "-c", code, start_new_session=True) as driver:
        eventually((tmp_path / "count").exists)
        assert list(tmp_path.rglob("tls.key"))
        os.killpg(driver.pid, signal.SIGUSR2)
        assert driver.wait(60) == 128 + signal.SIGUSR2
    assert queue.cancelled == ["101"]
    assert not list(tmp_path.rglob("tls.*"))


def test_waiting_jobs_are_cancelled_at_the_time_limit(queue, tmp_path):
    cluster = {"system": queue.system, **SMALL_JOB, "jobs": 2, "wait": "0.5 s", "dashboard_port": 0}
    with pytest.raises(InputError, match=r"Only 0 of 2 workers.*`wait`"), connect(cluster=cluster):
        pass
    assert queue.cancelled == [str(101 + job) for job in range(queue.submitted)]
    assert not list(tmp_path.rglob("tls.*"))


def test_a_refused_submission_shows_the_queues_complaint(queue):
    program(queue.submit, "echo 'invalid account' >&2; exit 1")
    pool = queue.pool()
    update(pool, [], 0)
    with pytest.raises(InputError, match=r"sbatch refused.*\ninvalid account"):
        pool.diagnose()


def test_a_successor_is_submitted_before_the_first_worker_can_retire(queue):
    pool = queue.pool(lifetime="400 s", lifetime_stagger="50 s")
    update(pool, [], 0)
    update(pool, ["job0"], 100, 399)
    assert queue.submitted == 1
    update(pool, ["job0"], 401, 440)
    assert queue.submitted == 2
    queue.end(101)
    update(pool, ["job1"], 500, 600)
    assert queue.submitted == 2
    assert pool.diagnose() == ""


def test_one_bad_node_does_not_end_the_run(queue):
    pool = queue.pool(jobs=2, cores=8)
    (queue.folder / "20260101-120000-x_101_z").mkdir()  # as the keys' folder may be named
    update(pool, [], 0)
    queue.end(101)
    update(pool, [], 10, 20, 30)
    assert "It left no log" in pool.diagnose()
    update(pool, ["job1-0", "job1-1"], 40)
    assert queue.submitted == 3


def test_jobs_that_keep_failing_do_not_flood_the_queue(queue):
    pool = queue.pool()
    update(pool, [], 0)
    update(pool, ["job0"], 1)
    for job in range(101, 200):
        queue.end(job)
    update(pool, [], *range(2, 3600, 5))
    assert 5 < queue.submitted < 20


def test_the_real_job_script_starts_a_worker_and_a_nanny_that_bind_one_address(queue):
    start = f'setsid bash "$1" > job.log 2>&1 < /dev/null & echo $! > {queue.folder}/pid'
    program(queue.submit, f"{start}; echo 101")
    port, keys = free_port(), queue.folder / "shared"
    config = {
        "scheduler-options": {"interface": "lo", "port": port},
        "shared-temp-directory": str(keys),
    }
    config |= {"cores": 1, "memory": "2GB", "walltime": "10", "job-script-prologue": ["export A=b"]}
    try:
        with (
            dask.config.set({"jobqueue.slurm." + k: v for k, v in config.items()}),
            connect(cluster={"system": "slurm"}) as client,
        ):
            assert client.scheduler.address == f"tls://127.0.0.1:{port}"
            assert client.submit(os.getenv, "A").result() == "b"
            assert list(keys.rglob("tls.key"))
            (address,) = client.nthreads()
            pids = [client.run(ask)[address] for ask in (os.getpid, os.getppid)]
            assert address.startswith("tls://")
            assert listening_hosts([*pids, *own_processes()]) == {"127.0.0.1"}
        assert not list(keys.iterdir())
    finally:
        with suppress(ProcessLookupError):
            os.killpg(int((queue.folder / "pid").read_text()), signal.SIGKILL)
