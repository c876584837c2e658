"""Run the real driver against a cluster that computes nothing, and only keeps accounts."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from operator import getitem
from typing import Any
from unittest.mock import patch

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, TaskRef

from benchmarks import costs
from benchmarks.costs import blank, bytes_of
from benchmarks.simulation import Cluster, Job, Ledger
from daskisdf.hamiltonian.terms import semilocal
from daskisdf.parallel import collectives, layouts
from daskisdf.parallel.kernels import precision_like
from daskisdf.parallel.ordering import Graph, Held
from daskisdf.parallel.parts import Part, divide
from daskisdf.parallel.remote import tasks_of


@dataclass(frozen=True, eq=False)
class _Future:
    value: Any
    worker: int | None


class IdleClient:
    """Stands for a `distributed` client. `rates` are the seconds for a unit of a kernel's work."""

    def __init__(self, cluster: Cluster, rates: Mapping[str, float]) -> None:
        self._cluster, self._rates = cluster, rates
        self._copying = rates[costs.name_of(layouts._join)]
        self._arrays: dict[str, tuple[Any, np.dtype]] = {}
        self._scattered = 0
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

    def scatter(self, values: Mapping[str, np.ndarray]) -> dict[str, _Future]:
        self._scattered += bytes_of(values)
        return {name: _Future(value, None) for name, value in values.items()}

    def note(self, array: da.Array) -> da.Array:
        self._arrays[array.name] = array.chunks, array.dtype
        return array

    def run(self, _: Any, graph: Graph, kept: list[Any], fetched: list[Any]) -> dict[Any, Any]:
        futures = {key: node for key, node in graph.items() if isinstance(node, _Future)}
        graph = graph | {key: Held(key, each.worker) for key, each in futures.items()}
        threads = dict.fromkeys(range(self._cluster.workers), self._cluster.threads)
        parts = divide(graph, [key for key in kept if key not in futures], fetched, threads)
        tasks, workers, own, _ = tasks_of(parts, "dry-run")
        self._ledger.seconds["driver"] += time.process_time() - self._since
        results, values = dict(futures), {}
        jobs = self._jobs(parts, futures, values)
        through = self._scattered + sum(len(tasks[key].args[0]) for key in own.values())
        for worker, part in parts.items():
            results |= {key: _Future(values[worker, key], worker) for key in part.kept}
            results |= {key: values[worker, key] for key in part.fetched}
            through += bytes_of([values[worker, key] for key in part.fetched])
        if jobs:
            self._ledger.run(jobs, Counter(workers.values()), through)
        self._scattered, self._since = 0, time.process_time()
        return results

    def _jobs(
        self, parts: Mapping[int, Part], futures: Mapping[Any, _Future], values: dict[Any, Any]
    ) -> dict[Any, Job]:
        """What the `parts` do, by worker and key. Their results are left in `values`."""
        jobs: dict[Any, Job] = {}
        senders = {
            (to, x): n for n, part in parts.items() for x in part.sends for to in part.sends[x]
        }
        members: dict[Any, dict[int, Any]] = {}
        for worker, part in parts.items():
            for key, deals in part.deals.items():
                for place, readers in deals:
                    for to, reader, index in readers:
                        members.setdefault((to, reader), {})[place] = (worker, key), index

        def value(at: tuple[int, Any]) -> Any:
            if at not in values:
                values[at], jobs[at] = find(*at)
            return values[at]

        def find(worker: int, key: Any) -> tuple[Any, Job]:
            part = parts[worker]
            if key in part.inputs:
                return futures[part.inputs[key]].value, Job(worker, {worker: 0})
            if key in part.collects:
                dealt = [each for _, each in sorted(members[worker, key].items())]
                pieces = [_cut(value(source), index) for source, index in dealt]
                sizes = {x: bytes_of(piece) for (x, _), piece in zip(dealt, pieces, strict=True)}
                # Each piece is copied before it is sent, and a worker sends about what it gets.
                copied = sum(sizes[x] for x, index in dealt if index is not None and x[0] != worker)
                copied *= isinstance(pieces[0], np.ndarray)
                return pieces, Job(worker, sizes, self._copying * costs.copying(copied))
            if key not in part.tasks:
                source = senders[worker, key], key
                return value(source), Job(worker, {source: bytes_of(value(source))})
            task = part.tasks[key]
            sources = {x: value((worker, x)) for x in task.dependencies}
            result, *work = self._result(key, task, sources)
            return result, Job(worker, {(worker, x): 0 for x in sources} or {worker: 0}, *work)

        for worker, part in parts.items():
            # A part starts when Dask has brought all its inputs. Scattered ones may lie anywhere.
            held = [futures[key] for key in part.inputs.values()]
            jobs[worker] = Job(worker, {each: bytes_of(each.value) for each in held})
            other = (worker + 1) % self._cluster.workers
            jobs |= {x: Job(other if x.worker is None else x.worker, {}) for x in held}
            for key in (*part.inputs, *part.tasks):
                value((worker, key))
        return jobs

    def _result(self, key: Any, task: Any, sources: Mapping[Any, Any]) -> tuple[Any, float, float]:
        """With its seconds, and the pieces into which they can be cut."""
        if isinstance(task, DataNode):
            return task.value, 0, 1
        kernel, arguments = task.func, [_resolved(each, sources) for each in task.args]
        if kernel in (getitem, collectives.striped, semilocal._at_points):
            # These are really run: the driver needs a true potential.
            start = time.thread_time()
            return kernel(*arguments), time.thread_time() - start, 1
        found = costs.cost(kernel, arguments, self._block(key))
        rate = self._rates.get(costs.rated_as(kernel, arguments), self._copying)
        return found.result, found.work * rate, found.pieces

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


def _cut(value: Any, index: Any) -> Any:
    if isinstance(index, collectives.Stripe) and index.single:
        return blank(index.of(value).shape, precision_like(value.dtype, single=True))
    return collectives.cut(value, index)


def _resolved(argument: Any, values: Mapping[Any, Any]) -> Any:
    if isinstance(argument, TaskRef):
        return values[argument.key]
    if isinstance(argument, List):
        return [_resolved(each, values) for each in argument.args]
    return argument
