"""Only workers with the driver's software, and a view of its store, may take part in a run."""

import asyncio
import logging
import os
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from distributed import Client, Scheduler, SchedulerPlugin, Worker, WorkerPlugin

from daskisdf.errors import InputError

# Dask's own logger, so that a refusal shows in the worker's log.
logger = logging.getLogger("distributed.worker")

_REFUSALS = "daskisdf-refusals"
_NO_WORKERS_SECONDS = 2.0
_ALL_PAUSED_SECONDS = 600.0
_REMEDY = "Use the same Python environment everywhere."


def version_reader() -> Callable[[], dict[str, str]]:
    """A nested function is pickled whole, so it also runs where this package is missing."""

    def versions() -> dict[str, str]:
        import importlib
        import sys

        found = {"Python": f"{sys.version_info.major}.{sys.version_info.minor}"}
        for package in ("daskisdf", "dask", "distributed"):
            try:
                found[package] = importlib.import_module(package).__version__
            except (ImportError, AttributeError):
                found[package] = "(not installed)"
        return found

    return versions


def require_same_scheduler(client: Client) -> None:
    """The scheduler unpickles our graphs, so it needs our software too."""
    # Code pickled by another Python may crash the process that runs it: ask Dask first.
    theirs = client.sync(client.scheduler.versions)
    _require_same("The scheduler", _known_to_dask(theirs))
    _require_same("The scheduler", client.run_on_scheduler(version_reader()))


def require_same_workers(client: Client, addresses: Collection[str]) -> set[str]:
    """Refuse workers with other versions. Returns those that are still there to answer."""
    if not addresses:
        return set()
    for address, theirs in _ask(client, {"op": "versions"}, addresses).items():
        _require_same(f"The worker {address}", _known_to_dask(theirs))
    answers = client.run(version_reader(), workers=list(addresses), on_error="ignore")
    for address, theirs in answers.items():
        _require_same(f"The worker {address}", theirs)
    return set(answers)


def guard(client: Client, report: Callable[[str], None]) -> None:
    """Until this client leaves, turn away unfit workers and fail tasks that have no worker."""
    client.subscribe_topic(_REFUSALS, lambda event: report(event[1]))
    client.register_plugin(_Lease(client.id))
    admit(client, None)


def admit(client: Client, store: str | None) -> None:
    """Set what a worker that joins from now on must have."""
    # A worker that dies at this moment needs no check; the others get theirs regardless.
    with suppress(OSError):
        client.register_plugin(_Admission(client.id, version_reader()(), store))


def _ask(client: Client, message: dict, addresses: Collection[str]) -> dict:
    broadcast = client.scheduler.broadcast
    return client.sync(broadcast, msg=message, workers=list(addresses), on_error="ignore")


def _known_to_dask(versions: Mapping) -> dict[str, str]:
    packages = versions["packages"]
    python = ".".join(packages["python"].split(".")[:2])
    return {"Python": python, "dask": packages["dask"], "distributed": packages["distributed"]}


def _require_same(who: str, theirs: Mapping[str, str]) -> None:
    if difference := _difference(version_reader()(), theirs):
        raise InputError(f"{who} {difference}. {_REMEDY}")


def _difference(ours: Mapping[str, str], theirs: Mapping[str, str]) -> str:
    names = [name for name in theirs if theirs[name] != ours[name]]
    found, wanted = (" and ".join(f"{n} {each[n]}" for n in names) for each in (theirs, ours))
    return f"has {found}, but this run uses {wanted}" if names else ""


class _Admission(WorkerPlugin):
    """A worker sets its plugins up before it takes any task."""

    def __init__(self, name: str, versions: Mapping[str, str], store: str | None) -> None:
        self.name, self.versions, self.store = name, versions, store

    async def setup(self, worker: Worker) -> None:
        fault = _difference(self.versions, version_reader()())
        if self.store and not await asyncio.to_thread(os.path.exists, self.store):
            fault = fault or f"cannot see {self.store}"
        if fault:
            message = f"Turned away the worker {worker.address}: it {fault}."
            logger.error(message)
            await worker.scheduler.log_event(topic=_REFUSALS, msg=message)
            await worker.close(reason="daskisdf-refused")


class _Lease(SchedulerPlugin):
    """Fails tasks that no worker can run, which would wait for ever in silence.

    It leaves the scheduler as it was found, even if the driver is killed.
    """

    def __init__(self, client: str) -> None:
        self.name = client

    def start(self, scheduler: Scheduler) -> None:  # type: ignore[override]
        leases = [each for each in scheduler.plugins.values() if isinstance(each, _Lease)]
        self.found: float | None = leases[0].found if leases else scheduler.no_workers_timeout
        self.add_worker(scheduler, "")

    def add_worker(self, scheduler: Scheduler, worker: str, **details: object) -> None:
        # Workers that are short of memory pause, and need time to spill.
        limit = _ALL_PAUSED_SECONDS if scheduler.workers else _NO_WORKERS_SECONDS
        scheduler.no_workers_timeout = limit

    remove_worker = add_worker

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client != self.name:
            return
        scheduler.worker_plugins.pop(self.name, None)
        scheduler.remove_plugin(self.name)
        if not any(isinstance(each, _Lease) for each in scheduler.plugins.values()):
            scheduler.no_workers_timeout = self.found
