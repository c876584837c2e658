"""What stays serial however many cores there are: the GIL, the scheduler and the driver."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import CASES
from benchmarks.ours import COMMAND
from daskisdf.cluster import connect
from daskisdf.io.atoms import structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

_SAMPLES_A_SECOND = 47
# py-spy finds no interpreter in a process that has only just started.
_START_SECONDS = 0.3


def gil_share(name: str) -> dict[str, Any]:
    case = CASES[name]
    with tempfile.TemporaryDirectory(prefix="benchmark-") as folder:
        case.atoms().write(Path(folder, "structure.extxyz"))
        return gil_samples([*COMMAND, "scf", "structure.extxyz", *case.flags()], Path(folder))


def gil_samples(command: list[str], folder: Path) -> dict[str, Any]:
    """Of one run on threads, the samples of running threads, and those of them with the GIL."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, **quiet) as run:
        time.sleep(_START_SECONDS)
        spy = f"py-spy record --nonblocking -f raw -r {_SAMPLES_A_SECOND} --pid {run.pid} -o"
        spies = [
            subprocess.Popen([*spy.split(), *rest], cwd=folder, stdout=subprocess.DEVNULL)
            for rest in (["active"], ["held", "--gil"])
        ]
    for each in spies:
        each.wait()
    if run.returncode:
        raise RuntimeError(f"{' '.join(command)} ended with {run.returncode}.")
    return {kind: _samples(folder / kind) for kind in ("active", "held")}


def scf_on_workers(name: str, workers: int) -> dict[str, Any]:
    """One SCF on local workers that have started, of which it uses as many as it likes."""
    case = CASES[name]
    structure = structure_of(case.atoms())
    with connect(workers=workers) as client, watching(client) as seen:
        BornOppenheimer(structure, Settings.parse(case.settings)).evaluate(structure.positions)
    return seen


@contextmanager
def watching(client: Any) -> Iterator[dict[str, float]]:
    """What a cluster does meanwhile. The seconds are CPU time."""
    seen: dict[str, float] = {}
    if client is None:
        yield seen
        return
    assert client.run_on_scheduler(os.getpid) != os.getpid()
    before = client.run(_counters())
    scheduler, driver = client.run_on_scheduler(_clock()), time.process_time()
    yield seen
    seen["driver_seconds"] = time.process_time() - driver
    seen["scheduler_seconds"] = client.run_on_scheduler(_clock()) - scheduler
    after = client.run(_counters())
    done = np.array([np.subtract(after[worker], before[worker]) for worker in before])
    seen |= {"tasks": int(done[:, 0].sum()), "worker_seconds": float(done[:, 1].sum())}
    seen["threads"] = min(client.nthreads().values())
    seen |= {"workers": len(done), "busy_workers": int(np.count_nonzero(done[:, 0]))}


# Lambdas travel by value, so that a cluster need not import the benchmarks.
def _counters() -> Any:
    return lambda dask_worker: (dask_worker.state.executed_count, time.process_time())


def _clock() -> Any:
    return lambda: time.process_time()


def _samples(path: Path) -> int:
    """Those of a file of py-spy's stacks that are not within an import."""
    stacks = path.read_text().splitlines()
    return sum(int(x.rpartition(" ")[2]) for x in stacks if "importlib._bootstrap" not in x)
