"""Worker processes on this machine, one thread each, on loopback and with TLS."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from distributed import Security

from daskisdf.cluster.connection import Connection
from daskisdf.cluster.options import DASHBOARD, LOOPBACK, WAIT, WORKER
from daskisdf.cluster.processes import Processes, own_cluster
from daskisdf.errors import InputError
from daskisdf.parallel.grants import granted_memory


@contextmanager
def local_cluster(
    workers: int, report: Callable[[str], None], memory: float | None = None
) -> Iterator[Connection]:
    """`memory` is each worker's limit in bytes; by default they share the machine's equally."""
    most = max(1, int(granted_memory() / WORKER.least_memory_here))
    if not 1 <= workers <= most:
        raise InputError(
            f"--workers must be from 1 to {most}, what this machine's memory holds, not {workers}. "
            "One for each core is best."
        )
    options = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:{DASHBOARD.port}"}
    plan = Processes(Security.temporary(), options, workers, memory or granted_memory() / workers)
    with own_cluster(plan) as (client, addresses):
        yield Connection(
            client,
            report,
            to_start=workers,
            to_continue=workers,
            timeout=WAIT.local_workers,
            dashboard=addresses.page,
            remedy="The machine may be out of memory: try fewer --workers.",
        )
