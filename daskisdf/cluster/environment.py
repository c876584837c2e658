"""How the schedulers and workers that we start are set up."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import dask.config
from distributed import Client, Scheduler, SchedulerPlugin, SpecCluster, Worker, WorkerPlugin

from daskisdf.cluster.dashboard import PAGE
from daskisdf.errors import InputError

LOOPBACK = "127.0.0.1"

# Dask's default hands every freed array back to the kernel, and the next one faults it in again.
# These are the limits of glibc's own adaptive rule, the second doubled.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": 32 * 2**20, "MALLOC_TRIM_THRESHOLD_": 128 * 2**20}

# Dask watches itself up to a hundred times a second, which takes a few percent of each core.
_WATCHING = {
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.profile.interval": "200ms",
    "distributed.worker.profile.cycle": "10s",
    "distributed.worker.memory.monitor-interval": "250ms",
}

WORKER_VARIABLES = {
    **_ALLOCATOR,
    # Else every message is measured to see if a thread should pack it. Ours need no packing.
    "DASK_DISTRIBUTED__COMM__OFFLOAD": False,
    **{
        "DASK_" + name.upper().replace(".", "__").replace("-", "_"): value
        for name, value in _WATCHING.items()
    },
}

# The run reports losses itself, in one line; Dask would list every lost key.
LOG_LEVEL = logging.CRITICAL


@contextmanager
def own_client(start: Callable[[], SpecCluster]) -> Iterator[Client]:
    """Start a cluster and a client on it, and close both."""
    with dask.config.set(_WATCHING):
        try:
            with warnings.catch_warnings():
                # Dask takes a free port instead, and the link we show names it.
                warnings.filterwarnings("ignore", r"Port \d+ is already in use")
                cluster = start()
        except (OSError, RuntimeError) as error:
            raise InputError(f"The Dask cluster did not start: {error}") from error
        with cluster, Client(cluster) as client:
            client.scheduler_comm.interval = 0
            client.register_plugin(_PromptScheduler())
            client.register_plugin(_PromptWorker())
            yield client


def page_link(client: Client) -> str:
    return f"http://{LOOPBACK}:{client.cluster.scheduler.http_server.port}/{PAGE}"


class _PromptScheduler(SchedulerPlugin):
    """Dask holds messages back for 2 to 10 ms to batch them, at each of a graph's dozen hops."""

    def start(self, scheduler: Scheduler) -> None:  # type: ignore[override]
        for stream in (*scheduler.stream_comms.values(), *scheduler.client_comms.values()):
            stream.interval = 0

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        scheduler.stream_comms[worker].interval = 0


class _PromptWorker(WorkerPlugin):
    def setup(self, worker: Worker) -> None:
        worker.batched_stream.interval = 0
