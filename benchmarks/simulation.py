"""When the tasks of a graph would run on a cluster, and what they would move."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

# Assumed: a kernel on n threads is n to this power times as fast, which is 34 times on 64.
THREAD_EXPONENT = 0.85


@dataclass(frozen=True)
class Cluster:
    """Workers of so many threads, and the CPU seconds that `calibration.dask_costs` measures."""

    workers: int
    threads: int
    costs: Mapping[str, float]
    bytes_per_core: float = 4e9


@dataclass(frozen=True)
class Job:
    """Work of `seconds` on one thread of a `worker`, which can be cut into so many `pieces`.

    It needs so many bytes of each of its `sources`. Without work it is a delivery.
    """

    worker: int
    sources: Mapping[Any, int]
    seconds: float = 0
    pieces: float = 1


class Ledger:
    """Sums over graphs. `seconds` add up to the wall time, as the parts are not let overlap.

    Of the workers' time, "kernels" is what it would be if moves cost nothing.
    """

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.graphs = self.tasks = self.moved_bytes = 0
        self.worker_seconds = 0.0
        self.seconds: Counter[str] = Counter()

    def run(self, jobs: Mapping[Any, Job], tasks: Mapping[int, int], through: int) -> None:
        """A graph that Dask sees as so many `tasks` on each worker.

        `through` are the bytes between the driver and the workers.
        """
        costs, count = self.cluster.costs, sum(tasks.values())
        kernels, _, _ = self._schedule(jobs, tasks, byte=0, message=0)
        total, moved, messages = self._schedule(jobs, tasks, costs["byte"], costs["message"])
        self.graphs += 1
        self.tasks += count
        self.moved_bytes += moved
        self.worker_seconds += sum(job.seconds for job in jobs.values()) + count * costs["worker"]
        self.worker_seconds += (2 * moved + through) * costs["byte"]
        self.worker_seconds += 2 * messages * costs["message"]
        self.seconds["kernels"] += kernels
        self.seconds["moves"] += total - kernels + 2 * through * costs["byte"]
        self.seconds["scheduler"] += count * costs["scheduler"]
        self.seconds["driver"] += count * costs["driver"]

    def _schedule(
        self, jobs: Mapping[Any, Job], tasks: Mapping[int, int], byte: float, message: float
    ) -> tuple[float, int, int]:
        """The seconds until the last job ends, and the bytes and messages between workers.

        One thread of a worker, its event loop, sends and receives all and handles Dask's tasks.
        """
        cluster, order, moved, messages = self.cluster, itertools.count(), 0, 0
        loops = [tasks.get(n, 0) * cluster.costs["worker"] for n in range(cluster.workers)]
        threads = np.zeros((cluster.workers, cluster.threads)) + np.array(loops)[:, None]
        readers, missing = defaultdict(list), {key: len(job.sources) for key, job in jobs.items()}
        for key, job in jobs.items():
            for source in job.sources:
                readers[source].append(key)
        ready = [(0.0, next(order), key) for key, count in missing.items() if not count]
        ends: dict[Any, float] = {}
        while ready:
            now, _, key = heapq.heappop(ready)
            job, ends[key] = jobs[key], now
            for source, size in job.sources.items():
                if (sender := jobs[source].worker) != job.worker:
                    moved, messages = moved + size, messages + 1
                    for each in sender, job.worker:
                        loops[each] = max(loops[each], now) + size * byte + message
                        ends[key] = max(ends[key], loops[each])
            if job.seconds:
                taken = np.argsort(threads[job.worker])[: int(job.pieces)]
                start = max(ends[key], float(threads[job.worker, taken].max()))
                ends[key] = start + job.seconds / len(taken) ** THREAD_EXPONENT
                threads[job.worker, taken] = ends[key]
            for reader in readers[key]:
                missing[reader] -= 1
                if not missing[reader]:
                    latest = max(ends[source] for source in jobs[reader].sources)
                    heapq.heappush(ready, (latest, next(order), reader))
        assert len(ends) == len(jobs)
        return max(*ends.values(), *loops), moved, messages
