"""Workers from a batch queue, with the scheduler on this machine and TLS between all."""

import os
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from distributed import Client

from daskisdf.cluster.connection import Connection
from daskisdf.cluster.description import Description
from daskisdf.cluster.jobqueue import jobqueue_config
from daskisdf.cluster.keys import temporary_keys
from daskisdf.cluster.network import scheduler_options
from daskisdf.cluster.options import POOL
from daskisdf.cluster.pool import WorkerPool
from daskisdf.cluster.processes import Processes, own_cluster
from daskisdf.errors import InputError


@contextmanager
def batch_cluster(description: Description, report: Callable[[str], None]) -> Iterator[Connection]:
    """A scheduler and its jobs. On exit the jobs are cancelled and the TLS key is deleted."""
    options = scheduler_options(description)
    folder = _private_folder(description.log_directory, "log_directory")
    shared = jobqueue_config(description.system).get("shared_temp_directory")
    with (
        temporary_keys(_private_folder(shared or folder, "shared-temp-directory")) as keys,
        own_cluster(Processes(keys.security, options)) as (client, addresses),
    ):
        pool = WorkerPool(description, keys, addresses.workers, folder, report)
        page, jobs, least = urlsplit(addresses.page), description.jobs, description.minimum_jobs
        tunnel = f"ssh -N -L {page.port}:{page.netloc} {socket.gethostname()}"
        report(f"Submitting {jobs} x {description.cores} cores. Scripts and logs: {folder}")
        with _maintained(pool, client):
            yield Connection(
                client,
                report,
                to_start=(least or jobs) * description.workers_per_job,
                to_continue=(least or 1) * description.workers_per_job,
                timeout=description.wait,
                dashboard=f"{addresses.page} (from elsewhere, first: {tunnel})",
                diagnose=pool.diagnose,
                remedy="If the queue is busy, raise `wait` or set `minimum_jobs` in the cluster "
                f"file. If the jobs run, their logs in {folder} say what is wrong; if they cannot "
                f"reach {addresses.workers}, set `interface` or `host`.",
            )


@contextmanager
def _maintained(pool: WorkerPool, client: Client) -> Iterator[None]:
    """Update the pool in a thread, so that no signal comes between a job and our record of it."""
    done = threading.Event()

    def maintain() -> None:
        try:
            while not done.is_set():
                if not pool.update(client.sync(client.scheduler.worker_names), time.monotonic()):
                    done.wait(POOL.tick)
        except Exception as error:
            pool.give_up(f"Cannot watch the jobs any longer: {error!r}")

    thread = threading.Thread(target=maintain, name="daskisdf-pool", daemon=True)
    try:
        thread.start()
        yield
    finally:
        done.set()
        thread.join()
        pool.cancel()


def _private_folder(parent: str | Path, key: str) -> Path:
    """A fresh folder in `parent` that only its owner can enter."""
    if isinstance(parent, str):
        parent = Path(os.path.expandvars(parent)).expanduser().absolute()
    try:
        parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
    except OSError as error:
        raise InputError(
            f"Cannot write in {parent}: {error.strerror}. Set another {key}."
        ) from error
