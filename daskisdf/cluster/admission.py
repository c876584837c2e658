"""Checks that workers have the driver's software, and see its store."""

import asyncio
import logging
import os
from collections.abc import Callable, Collection, Mapping
from typing import Any

from distributed import Client, Worker, WorkerPlugin

from daskisdf.cluster.options import WAIT
from daskisdf.errors import InputError
from daskisdf.parallel.lease import Lease

# Dask's own logger, so that a refusal shows in the worker's log.
logger = logging.getLogger("distributed.worker")

_REFUSALS = "daskisdf-refusals"
_REMEDY = "Use the same Python environment everywhere."


def version_reader() -> Callable[[], dict[str, str]]:
    """A function that gives the versions. Being nested, it runs where this package is missing."""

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
    """Refuse a scheduler with other versions, since it unpickles our graphs."""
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
    _NoWorkersTimeout("daskisdf-no-workers").take(client)
    admit(client, None)


def admit(client: Client, store: str | None) -> None:
    """Set what a worker that joins from now on must have."""
    Lease(client.id, _Admission(version_reader()(), store)).take(client)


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
    """Closes an unfit worker, which sets its plugins up before it takes any task."""

    def __init__(self, versions: Mapping[str, str], store: str | None) -> None:
        self.versions, self.store = versions, store

    async def setup(self, worker: Worker) -> None:
        fault = _difference(self.versions, version_reader()())
        if self.store and not await asyncio.to_thread(os.path.exists, self.store):
            fault = fault or f"cannot see {self.store}"
        if fault:
            message = f"Turned away the worker {worker.address}: it {fault}."
            logger.error(message)
            await worker.scheduler.log_event(topic=_REFUSALS, msg=message)
            await worker.close(reason="daskisdf-refused")


class _NoWorkersTimeout(Lease):
    """Fails tasks that no worker can run, which would wait for ever in silence."""

    def apply(self, scheduler: Any) -> None:
        self._found = scheduler.no_workers_timeout
        self.add_worker(scheduler, "")

    def undo(self, scheduler: Any) -> None:
        scheduler.no_workers_timeout = self._found

    def add_worker(self, scheduler: Any, worker: str, **details: object) -> None:
        scheduler.no_workers_timeout = WAIT.paused_workers if scheduler.workers else WAIT.no_workers

    remove_worker = add_worker
