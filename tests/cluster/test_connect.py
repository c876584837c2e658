"""Threads, local workers and other people's schedulers."""

import genericpath
import os
import signal
import subprocess
import sys
from concurrent.futures import CancelledError

import psutil
import pytest
from clusters import eventually, free_port, listening_hosts, worker
from distributed import Client

from daskisdf import ConvergenceError, InputError
from daskisdf.cluster import await_workers, connect, lost_work, require_shared
from daskisdf.cluster.workers import Crew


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
    monkeypatch.setattr("daskisdf.cluster.external._CONNECT_SECONDS", 0.2)
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(InputError, match="Cannot connect"), connect(scheduler=address):
        pass


def test_local_workers_stay_on_loopback_and_come_back_when_killed(tmp_path):
    environment = dict(os.environ)
    with connect(workers=1) as client:
        assert list(client.nthreads().values()) == [1]
        (pid,) = client.run(os.getpid).values()
        assert listening_hosts([pid, os.getpid()]) == {"127.0.0.1"}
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


@pytest.mark.parametrize(
    "error",
    [OSError(28, "No space left"), InputError(), ConvergenceError(), KeyboardInterrupt()],
    ids=repr,
)
def test_other_errors_are_not_taken_for_lost_work(error):
    assert not lost_work(error)


def test_waiting_is_visible_and_ends(scheduler, monkeypatch):
    monkeypatch.setattr("daskisdf.cluster.workers._FIRST_REMINDER_SECONDS", 0.0)
    lines = []
    with Client(scheduler.address) as client, pytest.raises(InputError, match="Only 0 of 1 worker"):
        Crew(client, lines.append, patience=0.5).wait_for(1)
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

    monkeypatch.setattr("daskisdf.cluster.sharing._RETRY_SECONDS", [0.0])
    with worker(scheduler.address), connect(scheduler=scheduler.address) as client:
        client.run(hide, str(tmp_path))
        with pytest.raises(InputError, match=r"1 of 1 workers.* cannot see .*run\.zarr"):
            require_shared(tmp_path / "run.zarr")
