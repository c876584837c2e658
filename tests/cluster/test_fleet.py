"""Submitting, watching and replacing jobs, against stand-ins for the queues' commands."""

import os
import signal
from contextlib import suppress

import pytest
from clusters import SMALL_JOB, listening_hosts, program

from daskisdf import InputError
from daskisdf.cluster import connect
from daskisdf.cluster.description import Description
from daskisdf.cluster.fleet import Fleet
from daskisdf.cluster.keys import Keys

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

    def fleet(self, **values):
        description = Description.parse({"system": self.system, **SMALL_JOB, **values})
        keys = Keys(self.folder / "crt", self.folder / "key")
        return Fleet(description, keys, "tls://127.0.0.1:1", self.folder, self.lines.append)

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


def tend(fleet, workers, *times):
    for now in times:
        while fleet.tend(workers, now):
            pass


@pytest.mark.parametrize("queue", QUEUES, indirect=True)
def test_a_job_that_cannot_start_shows_its_own_error(queue):
    fleet = queue.fleet()
    tend(fleet, [], 0, 10)
    assert QUEUES[queue.system][2] in fleet.diagnose()
    (queue.folder / "daskisdf.e101").write_text("module: command not found\n")
    (queue.folder / "daskisdf.e1012").write_text("another job's log\n")
    queue.end(101)
    tend(fleet, [], 20, 1000)
    with pytest.raises(InputError, match=r"(?s)Job 101 ended before.*module: command not found$"):
        fleet.diagnose()
    assert queue.submitted == 1


@pytest.mark.parametrize("queue", QUEUES, indirect=True)
def test_waiting_jobs_are_cancelled_at_the_time_limit(queue, tmp_path):
    cluster = {"system": queue.system, **SMALL_JOB, "jobs": 2, "wait": "0.5 s", "dashboard_port": 0}
    with pytest.raises(InputError, match=r"Only 0 of 2 workers.*`wait`"), connect(cluster=cluster):
        pass
    assert queue.cancelled == [str(101 + job) for job in range(queue.submitted)]
    assert not list(tmp_path.rglob("tls.*"))


def test_a_refused_submission_shows_the_queues_complaint(queue):
    program(queue.submit, "echo 'invalid account' >&2; exit 1")
    fleet = queue.fleet()
    tend(fleet, [], 0)
    with pytest.raises(InputError, match=r"sbatch refused.*\ninvalid account"):
        fleet.diagnose()


def test_a_successor_is_submitted_before_the_first_worker_can_retire(queue):
    fleet = queue.fleet(lifetime="400 s", lifetime_stagger="50 s")
    tend(fleet, [], 0)
    tend(fleet, ["job0"], 100, 399)
    assert queue.submitted == 1
    tend(fleet, ["job0"], 401, 440)
    assert queue.submitted == 2
    queue.end(101)
    tend(fleet, ["job1"], 500, 600)
    assert queue.submitted == 2
    assert fleet.diagnose() == ""


def test_one_bad_node_does_not_end_the_run(queue):
    fleet = queue.fleet(jobs=2, cores=8)
    tend(fleet, [], 0)
    queue.end(101)
    tend(fleet, [], 10, 20, 30)
    assert "It left no log" in fleet.diagnose()
    tend(fleet, ["job1-0", "job1-1"], 40)
    assert queue.submitted == 3


def test_jobs_that_keep_failing_do_not_flood_the_queue(queue):
    fleet = queue.fleet()
    tend(fleet, [], 0)
    tend(fleet, ["job0"], 1)
    for job in range(101, 200):
        queue.end(job)
    tend(fleet, [], *range(2, 3600, 5))
    assert 5 < queue.submitted < 20


def test_the_real_job_script_starts_a_worker_and_a_nanny_that_bind_one_address(queue):
    start = f'setsid bash "$1" > job.log 2>&1 < /dev/null & echo $! > {queue.folder}/pid'
    program(queue.submit, f"{start}; echo 101")
    try:
        with connect(cluster={"system": "slurm", **SMALL_JOB}) as client:
            (address,) = client.nthreads()
            pids = [client.run(ask)[address] for ask in (os.getpid, os.getppid)]
            assert address.startswith("tls://")
            assert [listening_hosts([pid]) for pid in (*pids, os.getpid())] == 3 * [{"127.0.0.1"}]
    finally:
        with suppress(ProcessLookupError):
            os.killpg(int((queue.folder / "pid").read_text()), signal.SIGKILL)
