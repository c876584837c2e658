"""Worker processes on this machine, one thread each, on loopback."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import dask.config
import scipy.linalg  # noqa: F401  Its BLAS must load before Dask sets OMP_NUM_THREADS=1 here too.
from distributed import LocalCluster, Worker, WorkerPlugin
from distributed.system import MEMORY_LIMIT

from daskisdf.cluster.environment import (
    LOG_LEVEL,
    LOOPBACK,
    WORKER_VARIABLES,
    own_client,
    page_link,
)
from daskisdf.cluster.workers import Crew
from daskisdf.errors import InputError

_LEAST_MEMORY = 300e6
_PATIENCE_SECONDS = 120.0


@contextmanager
def local_crew(workers: int, report: Callable[[str], None], memory: str = "auto") -> Iterator[Crew]:
    """`memory` is each worker's limit; by default they share the machine's equally."""
    most = max(1, int(MEMORY_LIMIT / _LEAST_MEMORY))
    if not 1 <= workers <= most:
        raise InputError(
            f"--workers must be from 1 to {most}, what this machine's memory holds, not {workers}. "
            "One for each core is best."
        )
    start = partial(
        LocalCluster,
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:8787",
        silence_logs=LOG_LEVEL,
        plugins=(_IgnoreInterrupts(),),
    )
    settings = {f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in WORKER_VARIABLES.items()}
    # Dask gives a killed worker 15 s to come back, and then closes its nanny for good.
    settings["distributed.deploy.lost-worker-timeout"] = _PATIENCE_SECONDS
    with _environment_restored(), dask.config.set(settings), own_client(start) as client:
        yield Crew(
            client,
            report,
            to_start=workers,
            to_continue=workers,
            patience=_PATIENCE_SECONDS,
            dashboard=page_link(client),
            remedy="The machine may be out of memory: try fewer --workers.",
        )


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask passes variables to local workers by setting them in this process."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]


class _IgnoreInterrupts(WorkerPlugin):
    """Ctrl-C reaches the workers too, but the driver needs their data for a last checkpoint."""

    def setup(self, worker: Worker) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
