"""The scheduler and the local workers, each a process of its own under one supervisor.

Imports take seconds and a fork milliseconds. So the supervisor is a fork of the driver where that
is safe, and it stays free of threads in order to fork the others, and workers that replace them.
"""

import asyncio
import logging
import multiprocessing
import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection as Pipe
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import dask.config
import psutil
from distributed import Client, Security
from distributed.utils import silence_logging_cmgr
from threadpoolctl import threadpool_limits

import daskisdf.scf.born_oppenheimer  # noqa: F401  (imported once, for all the forks)
from daskisdf.cluster.options import LOOPBACK, WORKER
from daskisdf.cluster.scheduler import TunedScheduler
from daskisdf.cluster.signals import ignore_for_good
from daskisdf.cluster.worker import TunedWorker
from daskisdf.errors import InputError


@dataclass(frozen=True)
class Processes:
    """A scheduler with these keywords, and local workers of one thread and `memory` bytes each."""

    security: Security
    scheduler: Mapping[str, Any]
    workers: int = 0
    memory: float = 0.0


@dataclass(frozen=True)
class Addresses:
    """Where a scheduler is found: by the driver, by workers, and by a browser."""

    driver: str
    workers: str
    page: str


@contextmanager
def own_cluster(processes: Processes) -> Iterator[tuple[Client, Addresses]]:
    """Start the processes and a client on them, and end all on exit."""
    context = _context()
    ours, theirs = context.Pipe()
    supervisor = context.Process(target=_supervise, args=(processes, dask.config.config, theirs))
    supervisor.start()
    theirs.close()
    try:
        found = _answer(ours)
        if not isinstance(found, Addresses):
            raise InputError(f"The Dask scheduler did not start: {found}")
        # Workers in a queue may be out of the driver's reach, but local ones need no go-between.
        options = {"security": processes.security, "direct_to_workers": processes.workers > 0}
        with _quiet(), Client(found.driver, **options) as client:
            client.scheduler_comm.interval = 0
            yield client, found
    finally:
        with ours, suppress(OSError):
            ours.send(None)
        supervisor.join()


def _context() -> Any:
    """A fork would copy the locks that other threads hold, and macOS's libraries forbid it."""
    safe = sys.platform == "linux" and threading.active_count() == 1
    return multiprocessing.get_context("fork" if safe else "spawn")


def _quiet() -> Any:
    """The run reports losses itself, in one line; Dask would list every lost key."""
    return silence_logging_cmgr(logging.CRITICAL)


def _answer(pipe: Any) -> Addresses | str:
    try:
        return pipe.recv()
    except EOFError:
        return "its process ended."


def _supervise(processes: Processes, config: dict[str, Any], driver: Pipe) -> None:
    """Keep the workers alive until the driver says stop, or it or the scheduler dies."""
    # Ctrl-C and a queue's warnings come here too, but the driver needs us for a last checkpoint.
    ignore_for_good()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    if parent := dask.config.get("temporary-directory", None, config=config):
        Path(parent).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="daskisdf-", dir=parent) as scratch:
        config = dask.config.merge(config, {"temporary-directory": scratch})
        answers, answering = multiprocessing.Pipe(duplex=False)
        scheduler = _start(config, _run_scheduler, processes, answering)
        answering.close()
        try:
            driver.send(found := _answer(answers))
            ends = [driver, scheduler.sentinel, _parent().sentinel]
            workers: list[Any] = []
            while isinstance(found, Addresses):
                workers = [each for each in workers if _survives(each, processes.memory)]
                while len(workers) < processes.workers:
                    workers.append(_start(config, _run_worker, processes, found.driver))
                if wait(ends, WORKER.watch):
                    break
        finally:
            for child in multiprocessing.active_children():
                child.kill()
            for child in multiprocessing.active_children():
                child.join()


def _survives(worker: Any, memory: float) -> bool:
    """Kill a worker that outgrows its memory, as Dask's nanny would. False once it has ended."""
    most = memory * (dask.config.get("distributed.worker.memory.terminate") or float("inf"))
    with suppress(psutil.Error):
        if psutil.Process(worker.pid).memory_info().rss > most:
            worker.kill()
    return worker.is_alive()


def _start(config: dict[str, Any], server: Callable[..., Coroutine], *arguments: Any) -> Any:
    process = _context().Process(target=_serve, args=(config, server, *arguments))
    process.start()
    return process


def _serve(config: dict[str, Any], server: Callable[..., Coroutine], *arguments: Any) -> None:
    def end_with_supervisor() -> None:
        _parent().join()
        os._exit(1)

    threading.Thread(target=end_with_supervisor, daemon=True).start()
    # Dask takes a free port for the dashboard instead, and the link that we show names it.
    warnings.filterwarnings("ignore", r"Port \d+ is already in use")
    with dask.config.set(config), dask.config.set(dict(WORKER.dask_config)), _quiet():
        asyncio.run(server(*arguments))


def _parent() -> Any:
    return multiprocessing.parent_process()


async def _run_scheduler(processes: Processes, supervisor: Pipe) -> None:
    options = {**processes.scheduler, "protocol": "tls", "security": processes.security}
    try:
        scheduler = await TunedScheduler(processes.workers > 0, **options)
    except Exception as error:
        supervisor.send(str(error.__cause__ or error))
        return
    contact = (scheduler.contact_address or scheduler.address).rpartition("://")[2]
    page = f"http://{scheduler.http_server.address}:{scheduler.http_server.port}"
    supervisor.send(Addresses(scheduler.address, f"tls://{contact}", page + scheduler.page_path))
    await scheduler.finished()


async def _run_worker(processes: Processes, scheduler: str) -> None:
    worker = TunedWorker(
        scheduler,
        nthreads=1,
        memory_limit=int(processes.memory),
        security=processes.security,
        dashboard_address=f"{LOOPBACK}:0",
    )
    # The libraries were loaded with the driver's limits, and OpenMP keeps one for each thread.
    worker.executor.submit(threadpool_limits, 1).result()
    async with worker:
        await worker.finished()
