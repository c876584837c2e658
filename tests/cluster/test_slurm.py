"""Against a real one-node Slurm."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from clusters import DEPLOY, SMALL_JOB, eventually, listening_hosts, own_processes, process, program
from distributed import Client, Security

from daskisdf import InputError
from daskisdf.cluster import await_workers, connect

pytestmark = pytest.mark.slurm

SLURM = {"system": "slurm", **SMALL_JOB, "wait": "2 min"}
WARN = "scancel --batch --signal=USR1 $SLURM_JOB_ID; sleep 20 & wait"


def test_the_local_slurm_listens_on_loopback_only(slurm_daemons):
    pids = [int(file.read_text()) for file in Path(slurm_daemons).parent.glob("*.pid")]
    assert len(pids) == 3
    assert {host.split(".")[0] for host in listening_hosts(pids)} == {"127"}


def test_a_queue_cluster_is_closed_to_others_and_replaces_a_cancelled_job(squeue, monkeypatch):
    Path("my runs").mkdir()
    monkeypatch.chdir("my runs")
    with connect(cluster=SLURM) as client:
        (address,) = client.nthreads()
        assert address.startswith("tls://127.0.0.1:")
        pids = [*own_processes(), client.run(os.getpid)[address], client.run(os.getppid)[address]]
        assert listening_hosts(pids) == {"127.0.0.1"}
        (key,) = Path().rglob("tls.key")
        assert (key.stat().st_mode & 0o777, key.parent.stat().st_mode & 0o777) == (0o600, 0o700)
        with pytest.raises(OSError, match=r"(?i)certificate|connect"):
            Client(client.scheduler.address, security=Security.temporary(), timeout=1)

        subprocess.run(["scancel", *squeue()], check=True)
        eventually(lambda: address not in client.nthreads())
        await_workers()
        assert client.submit(os.getcwd).result() == str(Path.cwd())
    assert not key.exists()


def test_data_outlives_the_worker_that_retires(squeue):
    # The successor has at least one stagger to get through the queue and connect.
    with connect(cluster=SLURM | {"lifetime": "48 s", "lifetime_stagger": "12 s"}) as client:
        (first,) = client.nthreads()
        data = client.scatter("orbitals")
        eventually(lambda: len(client.nthreads()) == 2)
        eventually(lambda: first not in client.nthreads())
        assert data.result() == "orbitals"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"queue": "absent"}, "invalid partition specified: absent"),
        ({"python": "/absent/python"}, "/absent/python.: No such file"),
        ({"job_extra_directives": "--hold", "wait": "3 s"}, "PENDING .JobHeldUser"),
    ],
)
def test_a_job_that_does_not_start_says_why(squeue, values, message):
    with pytest.raises(InputError, match=message), connect(cluster=SLURM | values):
        pass


@pytest.mark.parametrize(
    "ending", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR2], ids=lambda each: each.name
)
def test_a_signal_cancels_the_waiting_jobs(squeue, ending):
    cluster = SLURM | {"jobs": 2, "job_extra_directives": "--hold"}
    code = f"""if True:
        import signal
        from daskisdf.cluster import connect
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with connect(cluster={cluster}): pass
    """
    with process(sys.executable, "-c", code, stderr=subprocess.DEVNULL) as driver:
        eventually(squeue)
        driver.send_signal(ending)
        assert driver.wait(60) != 0
    assert squeue() == []
    assert not list(Path().rglob("tls.key"))


def run_chain(squeue, monkeypatch, body):
    """Submit deploy/resubmit.sh with a stand-in for the program; the calls that it received."""
    script = f'echo "$*" >> calls; calls=$(wc -l < calls); mkdir -p "my run.zarr"\n{body}'
    stand_in = program(Path.cwd() / "bin" / "daskisdf", script)
    monkeypatch.setenv("PATH", str(stand_in.parent), prepend=":")
    subprocess.run(["sbatch", DEPLOY / "resubmit.sh", "my run.zarr", "md", "POSCAR"], check=True)
    eventually(lambda: not squeue())
    return Path("calls").read_text().splitlines()


@pytest.mark.parametrize(
    ("body", "resumes"),
    [
        ("((calls == 3)) || exit 75", 2),
        ("exit 3", 0),
        (f"((calls == 2)) && exit; trap 'sleep 1; exit 75' USR1; {WARN}", 1),
        (f"((calls == 2)) && exit; {WARN}", 1),
        (f"trap 'exit 0' USR1; {WARN}", 0),
        ("trap 'exit 75' TERM; scancel $SLURM_JOB_ID; sleep 20 & wait", 0),
    ],
    ids=["stopped", "failed", "warned", "warned at the start", "done in time", "cancelled"],
)
def test_the_batch_script_resumes_only_a_run_that_stopped_early(squeue, monkeypatch, body, resumes):
    expected = ["md POSCAR --store my run.zarr", *resumes * ["resume my run.zarr"]]
    assert run_chain(squeue, monkeypatch, body) == expected
