"""Threads, local workers and other people's schedulers."""

import genericpath
import os
import signal
import subprocess
import sys
from concurrent.futures import CancelledError
from urllib.request import ProxyHandler, build_opener

import dask
import psutil
import pytest
from clusters import (
    eventually,
    free_port,
    is_alive,
    listening_hosts,
    own_processes,
    process,
    worker,
)
from distributed import Client, Security

from daskisdf import ConvergenceError, InputError
from daskisdf.cluster import await_workers, connect, lost_work, require_shared
from daskisdf.cluster.connection import Connection
from daskisdf.cluster.local import local_cluster
from daskisdf.cluster.options import WaitOptions


def test_threads_load_no_cluster_library():
    code = """if True:
        import sys
        from daskisdf.cluster import *
        with connect() as client:
            require_shared("."), await_workers(), dashboard_observer(client), lost_work(OSError())
        print(client, {"distributed", "bokeh", "dask_jobqueue"} & set(sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "None set()\n"


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"workers": 2, "scheduler": "127.0.0.1:1"}, "Give only one"),
        ({"workers": 0}, "must be from 1"),
        ({"workers": 10**6}, "must be from 1"),
        ({"scheduler": ""}, "takes an address"),
        ({"scheduler": "127.0.0.1"}, "takes an address"),
        ({"scheduler": "127.0.0.1:99999"}, "takes an address"),
        ({"scheduler": "http://127.0.0.1:8787"}, "the dashboard has another"),
        ({"cluster": {}}, "system is required"),
    ],
)
def test_a_bad_choice_is_refused(choice, message):
    with pytest.raises(InputError, match=message), connect(**choice):
        pass


def test_an_absent_scheduler_is_bad_input(monkeypatch):
    monkeypatch.setattr("daskisdf.cluster.connection.WAIT", WaitOptions(scheduler=0.2))
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(InputError, match="Cannot connect"), connect(scheduler=address):
        pass


@pytest.mark.slow
def test_local_workers_are_closed_to_others_and_come_back_when_killed(tmp_path):
    environment, lines = dict(os.environ), []
    with connect(workers=1, report=lines.append) as client:
        assert list(client.nthreads().values()) == [1]
        (pid,) = client.run(os.getpid).values()
        assert client.run_on_scheduler(os.getpid) not in (pid, os.getpid())
        assert listening_hosts(own_processes()) == {"127.0.0.1"}
        assert all(
            each.startswith("tls://") for each in [client.scheduler.address, *client.nthreads()]
        )
        with pytest.raises(OSError, match=r"(?i)certificate|connect"):
            Client(client.scheduler.address, security=Security.temporary(), timeout=0.5)
        for link in (lines[0].split()[1], lines[0].split()[1].replace("daskisdf", "status")):
            assert b"<title>Dask" in build_opener(ProxyHandler({})).open(link).read()
        require_shared(tmp_path / "new" / "run.zarr")
        assert not list(tmp_path.iterdir())

        data = client.scatter(-1)
        os.kill(pid, signal.SIGINT)
        assert client.submit(abs, data).result() == 1
        os.kill(pid, signal.SIGKILL)
        with pytest.raises(CancelledError) as loss:
            client.submit(str, data).result()
        assert lost_work(loss.value)
        await_workers()
        successor = client.submit(os.getpid).result()
    assert successor != pid
    assert not psutil.pid_exists(successor)
    assert dict(os.environ) == environment


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["driver", "scheduler"])
def test_forked_processes_and_their_files_go_with_a_killed_one(victim, tmp_path):
    code = """if True:
        import os, sys
        from daskisdf.cluster import connect
        with connect(workers=2) as client:
            print(client.run_on_scheduler(os.getpid), flush=True)
            sys.stdin.read()
    """
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    options["env"] = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    with process(sys.executable, "-c", code, **options) as driver:
        pids = {"scheduler": int(driver.stdout.readline()), "driver": driver.pid}
        children = psutil.Process(driver.pid).children(recursive=True)
        forked = [each.cmdline() == [sys.executable, "-c", code] for each in children]
        assert forked == 4 * [True] or sys.platform != "linux"
        assert list(tmp_path.iterdir())
        os.kill(pids[victim], signal.SIGKILL)
        eventually(lambda: not any(map(is_alive, children)), seconds=20)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_local_worker_that_outgrows_its_memory_or_hangs_is_replaced():
    def replaced(pid):
        eventually(lambda: not psutil.pid_exists(pid))
        cluster.wait_for(1)
        return cluster.client.submit(os.getpid, pure=False).result()

    with (
        dask.config.set({"distributed.scheduler.worker-ttl": "5s"}),
        local_cluster(1, print, 1e9) as cluster,
    ):
        cluster.open()
        pid = cluster.client.submit(os.getpid).result()
        cluster.client.run(lambda: setattr(sys, "held", b"x" * 10**9), on_error="ignore")
        pid = replaced(pid)
        os.kill(pid, signal.SIGSTOP)
        assert replaced(pid) != pid


@pytest.mark.parametrize(
    "error",
    [OSError(28, "No space left"), InputError(), ConvergenceError(), KeyboardInterrupt()],
    ids=repr,
)
def test_other_errors_are_not_taken_for_lost_work(error):
    assert not lost_work(error)


def test_waiting_is_visible_and_ends(scheduler, monkeypatch):
    monkeypatch.setattr("daskisdf.cluster.connection.WAIT", WaitOptions(reminder=(0.0, 1.0)))
    lines = []
    with Client(scheduler.address) as client, pytest.raises(InputError, match="Only 0 of 1 worker"):
        Connection(client, lines.append, timeout=0.5).wait_for(1)
    assert lines[0].startswith("Waiting for workers: 0 of 1 worker")


def test_a_worker_of_another_version_is_refused_but_left_running(scheduler):
    with worker(scheduler.address, version="0.0.1"):
        refusal = pytest.raises(InputError, match=r"has daskisdf 0\.0\.1, but this run uses")
        with refusal, connect(scheduler=scheduler.address):
            pass
        assert len(scheduler.workers) == 1


@pytest.mark.slow
def test_late_workers_are_checked_too_and_tasks_never_wait_for_nobody(scheduler, tmp_path):
    address, lines, store = scheduler.address, [], tmp_path / "run.zarr"
    with worker(address) as first, connect(scheduler=address, report=lines.append) as client:
        store.mkdir()
        require_shared(store)
        first.kill()
        eventually(lambda: not scheduler.workers)
        with pytest.raises(Exception, match="without any running workers") as loss:
            client.submit(os.getpid).result()
        assert lost_work(loss.value)

        store.rmdir()
        for version, fault in [("0.0.1", "has daskisdf 0.0.1"), (None, f"cannot see {store}")]:
            task = client.submit((tmp_path / "touched").touch, pure=False, retries=1000)
            with worker(address, version=version) as late:
                late.wait(60)
            assert fault in lines[-1]
            assert task.status != "finished"
            assert not (tmp_path / "touched").exists()
    eventually(lambda: not scheduler.worker_plugins.keys() - {"shuffle"})
    assert scheduler.no_workers_timeout is None


def test_a_store_that_a_worker_cannot_see_is_refused(scheduler, tmp_path, monkeypatch):
    def hide(folder):
        """As on another node, which has a folder of this name with other files in it."""
        exists = os.path.exists
        genericpath.exists = lambda path: not str(path).startswith(f"{folder}/") and exists(path)

    monkeypatch.setattr("daskisdf.cluster.sharing.WAIT", WaitOptions(shared_file=(0.0,)))
    with worker(scheduler.address), connect(scheduler=scheduler.address) as client:
        client.run(hide, str(tmp_path))
        with pytest.raises(InputError, match=r"1 of 1 workers.* cannot see .*run\.zarr"):
            require_shared(tmp_path / "run.zarr")
