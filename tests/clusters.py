"""Helpers for the tests of clusters. All they start stays on loopback, or in their own network."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
SMALL_JOB = {"cores": 1, "memory": "2 GB", "walltime": "00:10:00", "host": "127.0.0.1"}


def need(present, what):
    """CI must not pass by skipping."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def eventually(condition, seconds=60):
    deadline, pause = time.monotonic() + seconds, 0.02
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(pause := min(1.3 * pause, 1.0))
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening_hosts(pids):
    connections = [each for pid in pids for each in psutil.Process(pid).net_connections()]
    return {each.laddr.ip for each in connections if each.status == psutil.CONN_LISTEN}


def own_processes():
    """This process and those of the cluster that it has started."""
    return [os.getpid(), *(child.pid for child in psutil.Process().children(recursive=True))]


def is_alive(child):
    with suppress(psutil.NoSuchProcess):
        return child.status() != psutil.STATUS_ZOMBIE
    return False


def program(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/bash\n{body}\n")
    path.chmod(0o755)
    return path


@contextmanager
def process(*command, **options):
    child = subprocess.Popen([str(word) for word in command], text=True, **options)
    try:
        yield child
    finally:
        with suppress(ProcessLookupError):
            child.kill()
        child.communicate()


def inside(holder):
    """The start of a command that runs in the network namespace of this process."""
    return ["nsenter", "--net", "--target", str(holder)]


def worker(address, *, version=None):
    """A worker started by hand, which may pose as another version of the package."""
    pose = f"import daskisdf; daskisdf.__version__ = {version!r}; " if version else ""
    code = f"{pose}from distributed.cli.dask_worker import main; main()"
    options = "--no-nanny --nthreads 1 --host 127.0.0.1 --no-dashboard --death-timeout 30"
    options += " --dashboard-address 127.0.0.1:0"
    return process(sys.executable, "-c", code, address, *options.split(), stderr=subprocess.DEVNULL)


def md_arguments(folder, steps, *flags):
    """A hybrid trajectory of one H2 molecule with fitted exchange: the smallest real run."""
    structure = folder / "h2.xyz"
    lattice = 'Lattice="3.5 0 0 0 3.5 0 0 0 4"'
    structure.write_text(f"2\n{lattice}\nH 1.7 1.8 1.6\nH 1.8 1.7 2.38\n")
    settings = "--ecut 4Ha --exchange isdf --temperature 300 --timestep 0.4fs"
    return ["md", structure, *settings.split(), "--steps", steps, *flags]


def command(*arguments):
    return [sys.executable, "-m", "daskisdf", *map(str, arguments)]
