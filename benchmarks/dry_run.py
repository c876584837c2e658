"""Run the real driver against a cluster that computes nothing, and only keeps accounts."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from operator import attrgetter, getitem
from typing import Any
from unittest.mock import patch

import dask.array as da
import numpy as np
from dask.core import toposort
from dask.task_spec import Alias, DataNode, List, TaskRef
from dask.utils import key_split

from benchmarks import costs
from benchmarks.costs import blank, bytes_of
from benchmarks.simulation import Cluster, Job, Kept, Ledger
from daskisdf.exchange.isdf.gamma import GammaFit
from daskisdf.parallel.execution import with_all_cores
from daskisdf.parallel.placement import Graph, condensed, homes_of, is_sum


class _IdleClient:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._cluster = ledger, ledger.cluster
        self._arrays: dict[str, tuple[Any, np.dtype]] = {}

    def scheduler_info(self, **_: Any) -> dict[str, Any]:
        cluster = self._cluster
        worker = {"nthreads": cluster.threads, "memory_limit": cluster.worker_bytes}
        return {"workers": dict.fromkeys(range(cluster.workers), worker)}

    def nthreads(self) -> dict[int, int]:
        return dict.fromkeys(range(self._cluster.workers), self._cluster.threads)

    def scatter(self, values: Mapping[str, np.ndarray], **_: Any) -> dict[str, DataNode]:
        return {name: DataNode(name, value) for name, value in values.items()}

    def note(self, array: da.Array) -> da.Array:
        self._arrays[array.name] = array.chunks, array.dtype
        return array

    def run(self, _: Any, graph: Graph, kept: list[Any], fetched: list[Any]) -> dict[Any, Any]:
        # Workers are numbered from 1 here, since placement takes 0 for none.
        homes = homes_of(graph, {worker + 1: count for worker, count in self.nthreads().items()})
        sent = condensed(graph, {*kept, *fetched}, homes)
        self._ledger.begin_graph(sum(not isinstance(each, DataNode) for each in sent.values()))
        values: dict[Any, Any] = {}
        jobs: dict[Any, Job | Kept] = {}
        for key in toposort(graph, {key: graph[key].dependencies for key in graph}):
            home = homes[key] - 1 if key in homes else self._unpinned(key, graph[key])
            values[key], jobs[key] = self._job(key, graph[key], values, home)
        held = self._ledger.run(jobs, kept, fetched)
        results = {key: DataNode(key, (values[key], held[key])) for key in kept}
        return results | {key: values[key] for key in fetched}

    def _unpinned(self, key: Any, task: Any) -> int:
        """With fewer blocks than workers Dask chooses. Take it to give each block its own."""
        block = sum(key[1:]) if isinstance(key, tuple) and not is_sum(task) else 0
        return block % self._cluster.workers if block else -1

    def _job(self, key: Any, task: Any, values: dict[Any, Any], home: int) -> tuple[Any, Any]:
        label, sources = key_split(key), tuple(task.dependencies)
        if isinstance(task, DataNode):
            if isinstance(task.value, tuple) and isinstance(task.value[-1], Kept):
                return task.value
            return task.value, Job(label, (), bytes_of(task.value), home, uploaded=True)
        if isinstance(task, Alias):
            return values[sources[0]], Job(label, sources, bytes_of(values[sources[0]]), home)
        if label.startswith(("rechunk", "shuffle")):
            return self._shuffle(key, task, values)
        arguments = [_resolved(each, values) for each in task.args]
        if task.func is getitem or isinstance(task.func, attrgetter):
            value = task.func(*arguments)
            return value, Job(label, sources, bytes_of(value), home)
        work, value = costs.cost(task.func, arguments)
        value = self._block(key) if value is None else value
        if value is None:
            raise NotImplementedError(f"costs.py has no rule for the result of {task.func}.")
        read = sum(bytes_of(values[source]) for source in sources)
        # A move reads only what it writes.
        read = bytes_of(value) if label.startswith("to-") else read
        embedded = max(bytes_of(arguments) - sum(bytes_of(values[each]) for each in sources), 0)
        size = bytes_of(value)
        wide = task.func is with_all_cores
        return value, Job(label, sources, size, home, work, read + size, embedded, wide=wide)

    def _shuffle(self, key: Any, task: Any, values: dict[Any, Any]) -> tuple[Any, Job]:
        """Peer to peer: each source sends a shard to each target, and a barrier lies between."""
        sources, block = tuple(task.dependencies), self._block(key)
        if block is None:
            touched = 2 * sum(bytes_of(values[source]) for source in sources)
            return None, Job("shuffle", sources, 0, -1, touched=touched)
        home, shards = sum(key[1:]) % self._cluster.workers, max(map(len, self._arrays[key[0]][0]))
        size = block.nbytes
        return block, Job("shuffle", sources, size, home, touched=2 * size, shards=shards)

    def _block(self, key: Any) -> np.ndarray | None:
        if not isinstance(key, tuple) or key[0] not in self._arrays:
            return None
        (rows, columns), dtype = self._arrays[key[0]]
        return blank((rows[key[1]], columns[key[2]]), dtype)


@contextmanager
def dry_run(cluster: Cluster, rates: Mapping[str, float]) -> Iterator[Ledger]:
    """Within, every graph goes to the ledger, and every result is an array of ones.

    The driver's own work, such as building the graphs, is real and is timed.
    """
    ledger = Ledger(cluster, rates)
    client, new_array, apply = _IdleClient(ledger), da.Array.__new__, GammaFit.apply

    def apply_one_tile(fit: GammaFit) -> list[da.Array]:
        """The graphs of all tiles of points are alike, so the first stands for them."""
        ledger.repeat_next_graph(len(fit._samples))
        fit._samples = fit._samples[:1]
        return apply(fit)

    replacements = {
        "distributed.get_client": lambda: client,
        "daskisdf.parallel.remote.run_on_cluster": client.run,
        "daskisdf.exchange.isdf.gamma.GammaFit.apply": apply_one_tile,
        "dask.array.Array.__new__": lambda *a, **k: client.note(new_array(*a, **k)),
    }
    with ExitStack() as stack:
        for target, replacement in replacements.items():
            stack.enter_context(patch(target, replacement))
        yield ledger


def _resolved(argument: Any, values: Mapping[Any, Any]) -> Any:
    if isinstance(argument, TaskRef):
        return values[argument.key]
    if isinstance(argument, List):
        return [_resolved(each, values) for each in argument.args]
    return argument
