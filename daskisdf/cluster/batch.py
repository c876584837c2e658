"""Workers from a batch queue, with the scheduler in this process and TLS between all."""

import os
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from distributed import Scheduler
from distributed.utils import get_ip_interface

from daskisdf.cluster.description import Description
from daskisdf.cluster.environment import LOG_LEVEL, LOOPBACK, own_client, page_link
from daskisdf.cluster.fleet import Fleet
from daskisdf.cluster.keys import temporary_keys
from daskisdf.cluster.scripts import job_options
from daskisdf.cluster.signals import signals_ignored
from daskisdf.cluster.systems import SYSTEMS
from daskisdf.cluster.workers import Crew
from daskisdf.errors import InputError

_TICK_SECONDS = 0.25


@contextmanager
def batch_crew(description: Description, report: Callable[[str], None]) -> Iterator[Crew]:
    host = _scheduler_host(description)
    folder = _run_folder(description)
    with temporary_keys(folder) as keys:
        start = partial(
            SYSTEMS[description.system].cluster,
            security=keys.security,
            silence_logs=LOG_LEVEL,
            scheduler_options={
                "host": host,
                "port": 0,
                "dashboard_address": f"{LOOPBACK}:{description.dashboard_port}",
            },
            **job_options(description, keys),
        )
        with own_client(start) as client:
            scheduler = client.cluster.scheduler
            fleet = Fleet(description, keys, scheduler.address, folder, report)
            port = scheduler.http_server.port
            tunnel = f"ssh -N -L {port}:{LOOPBACK}:{port} {socket.gethostname()}"
            jobs, least = description.jobs, description.minimum_jobs
            report(f"Submitting {jobs} x {description.cores} cores. Scripts and logs: {folder}")
            with _tended(fleet, scheduler):
                yield Crew(
                    client,
                    report,
                    to_start=(least or jobs) * description.workers_per_job,
                    to_continue=(least or 1) * description.workers_per_job,
                    patience=description.wait,
                    dashboard=f"{page_link(client)} (from elsewhere, first: {tunnel})",
                    diagnose=fleet.diagnose,
                    remedy="If the queue is busy, raise `wait` or set `minimum_jobs` in the "
                    f"cluster file. If the jobs run, their logs in {folder} say what is wrong.",
                )


@contextmanager
def _tended(fleet: Fleet, scheduler: Scheduler) -> Iterator[None]:
    """Submitting in a thread means that no signal can come between a job and our record of it."""
    done = threading.Event()

    def tend() -> None:
        try:
            while not done.is_set():
                if not fleet.tend(
                    [str(name) for name in list(scheduler.aliases)], time.monotonic()
                ):
                    done.wait(_TICK_SECONDS)
        except Exception as error:
            fleet.give_up(f"Cannot look after the jobs any longer: {error!r}")

    thread = threading.Thread(target=tend, name="daskisdf-fleet", daemon=True)
    thread.start()
    try:
        yield
    finally:
        with signals_ignored():
            done.set()
            thread.join()
            fleet.cancel()


def _scheduler_host(description: Description) -> str:
    """One address, never all of them: a login node also faces the internet."""
    try:
        if description.interface and not description.host:
            return get_ip_interface(description.interface)
        return socket.gethostbyname(description.host or socket.gethostname())
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot find this machine's address: {error}. "
            "Set `interface` or `host` in the cluster file to one that the workers can reach."
        ) from error


def _run_folder(description: Description) -> Path:
    """A fresh folder that only its owner can enter."""
    parent = Path(os.path.expandvars(description.log_directory)).expanduser().absolute()
    try:
        parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
    except OSError as error:
        raise InputError(
            f"Cannot write in {parent}: {error.strerror}. Set log_directory in the cluster file."
        ) from error
