"""Run the real driver against a cluster that computes nothing, and only keeps accounts."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any
from unittest.mock import patch

import dask.array as da
import numpy as np
from dask.core import toposort
from dask.task_spec import DataNode, List, TaskRef

from benchmarks import costs
from benchmarks.costs import blank, bytes_of
from benchmarks.simulation import Cluster, Job, Ledger
from daskisdf.hamiltonian.terms import semilocal
from daskisdf.parallel import layouts, transfer
from daskisdf.parallel.placement import Graph, condensed, homes_of, is_sum


@dataclass(frozen=True)
class _Held:
    """A value that stays with a worker. It counts no bytes."""

    value: Any
    worker: int


class IdleClient:
    """Stands for a `distributed` client. `rates` are the seconds for a unit of a kernel's work."""

    def __init__(self, cluster: Cluster, rates: Mapping[str, float]) -> None:
        self._cluster, self._rates = cluster, rates
        self._copying = rates[costs.name_of(layouts._join)]
        self._arrays: dict[str, tuple[Any, np.dtype]] = {}
        self._ledger, self._since = Ledger(cluster), time.process_time()

    def accounts(self) -> Ledger:
        """What has been spent since the last call."""
        self._ledger.seconds["driver"] += time.process_time() - self._since
        ledger, self._ledger, self._since = self._ledger, Ledger(self._cluster), time.process_time()
        return ledger

    def scheduler_info(self, **_: Any) -> dict[str, Any]:
        threads = self._cluster.threads
        worker = {"nthreads": threads, "memory_limit": threads * self._cluster.bytes_per_core}
        return {"workers": dict.fromkeys(range(self._cluster.workers), worker)}

    def scatter(self, values: Mapping[str, np.ndarray]) -> dict[str, DataNode]:
        return {name: DataNode(name, value) for name, value in values.items()}

    def note(self, array: da.Array) -> da.Array:
        self._arrays[array.name] = array.chunks, array.dtype
        return array

    def run(self, _: Any, graph: Graph, kept: list[Any], fetched: list[Any]) -> dict[Any, Any]:
        self._ledger.seconds["driver"] += time.process_time() - self._since
        # Workers are numbered from 1 here, since placement takes 0 for none.
        workers = range(1, self._cluster.workers + 1)
        homes = homes_of(graph, dict.fromkeys(workers, self._cluster.threads))
        sent = condensed(graph, {*kept, *fetched}, homes)
        values: dict[Any, Any] = {}
        jobs: dict[Any, Job] = {}
        for key in toposort(graph, {key: graph[key].dependencies for key in graph}):
            home = homes[key] - 1 if key in homes else self._unpinned(key, graph[key])
            values[key], jobs[key] = self._job(key, graph[key], values, home)
        tasks = {key for key, task in sent.items() if not isinstance(task, DataNode)}
        places = self._ledger.run(jobs, tasks, fetched)
        results = {key: DataNode(key, _Held(values[key], places[key])) for key in kept}
        self._since = time.process_time()
        return results | {key: values[key] for key in fetched}

    def _unpinned(self, key: Any, task: Any) -> int | None:
        """With fewer blocks than workers Dask chooses. Take it to give each block its own."""
        is_block = isinstance(key, tuple) and not is_sum(task)
        return sum(key[1:]) % self._cluster.workers if is_block and any(key[1:]) else None

    def _job(self, key: Any, task: Any, values: dict[Any, Any], home: Any) -> tuple[Any, Job]:
        job = Job(tuple(task.dependencies), 0, home)
        if isinstance(task, DataNode):
            if isinstance(held := task.value, _Held):
                return held.value, replace(job, size=bytes_of(held.value), home=held.worker)
            return held, replace(job, size=bytes_of(held), uploaded=bytes_of(held))
        kernel, arguments = task.func, [_resolved(each, values) for each in task.args]
        if kernel is transfer._offer:
            pieces = [arguments[0][index] for index in arguments[1]]
            copied = bytes_of([each for each in pieces if isinstance(each, np.ndarray)])
            return _Held(pieces, home or 0), replace(
                job, seconds=self._copying * costs.copying(copied)
            )
        if kernel is transfer._fetch:
            offers, reader = arguments
            foreign = [each for each in offers if each.worker != (home or 0)]
            size = bytes_of([each.value[reader] for each in foreign])
            job = replace(job, fetched=size, messages=len({each.worker for each in foreign}))
            return [each.value[reader] for each in offers], job
        if kernel in (getitem, tuple, semilocal._at_points):
            # These are really run: the driver needs a true potential.
            start = time.thread_time()
            value = kernel(*arguments)
            return value, replace(job, size=bytes_of(value), seconds=time.thread_time() - start)
        found = costs.cost(kernel, arguments, self._block(key))
        return found.result, replace(
            job,
            size=bytes_of(found.result),
            seconds=found.work * self._rates.get(costs.name_of(kernel), self._copying),
            pieces=found.pieces,
            uploaded=bytes_of(task.args),
        )

    def _block(self, key: Any) -> np.ndarray | None:
        if not isinstance(key, tuple) or key[0] not in self._arrays or len(key) < 3:
            return None
        (rows, columns), dtype = self._arrays[key[0]]
        return blank((rows[key[1]], columns[key[2]]), dtype)


@contextmanager
def dry_run(cluster: Cluster, rates: Mapping[str, float]) -> Iterator[IdleClient]:
    """Within, every graph goes to a ledger, and every result is an array of ones.

    The driver's own work, such as building the graphs, is real and is timed.
    """
    client, new_array = IdleClient(cluster, rates), da.Array.__new__
    replacements = {
        "distributed.get_client": lambda: client,
        "daskisdf.parallel.remote.run_on_cluster": client.run,
        "dask.array.Array.__new__": lambda *a, **k: client.note(new_array(*a, **k)),
    }
    with ExitStack() as stack:
        for target, replacement in replacements.items():
            stack.enter_context(patch(target, replacement))
        yield client


def _resolved(argument: Any, values: Mapping[Any, Any]) -> Any:
    if isinstance(argument, TaskRef):
        return values[argument.key]
    if isinstance(argument, List):
        return [_resolved(each, values) for each in argument.args]
    return argument
