"""When and where the tasks of a graph would run on a cluster, and what they would move."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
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
    """A task that takes `seconds` on one thread, and has a result of `size` bytes.

    Without a `home` it goes to its largest source. Its work can be cut into so many `pieces`.
    It gets `uploaded` bytes from the driver, and `fetched` ones in `messages` from other workers.
    """

    sources: tuple[Any, ...]
    size: int
    home: int | None
    seconds: float = 0
    pieces: float = 1
    uploaded: int = 0
    fetched: int = 0
    messages: int = 0


class Ledger:
    """Sums over graphs. `seconds` add up to the wall time, as the parts are not let overlap.

    Of the workers' time, "kernels" is what it would be if moves cost nothing.
    """

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.tasks = self.moved_bytes = 0
        self.worker_seconds = 0.0
        self.seconds: Counter[str] = Counter()

    def run(
        self, jobs: Mapping[Any, Job], sent: Collection[Any], fetched: Collection[Any]
    ) -> dict[Any, int]:
        """The worker of each of `jobs`, which follow their sources. Dask sees only those `sent`."""
        costs, places, turns = self.cluster.costs, {}, itertools.cycle(range(self.cluster.workers))
        for key, job in jobs.items():
            largest = max(job.sources, key=lambda source: jobs[source].size, default=None)
            if job.home is not None:
                places[key] = job.home
            else:
                places[key] = next(turns) if largest is None else places[largest]
        kernels, _ = self._schedule(jobs, places, sent, byte=0, message=0)
        total, moved = self._schedule(jobs, places, sent, costs["byte"], costs["message"])
        through = sum(job.uploaded for job in jobs.values()) + sum(jobs[x].size for x in fetched)
        self.tasks += len(sent)
        self.moved_bytes += moved
        self.worker_seconds += sum(job.seconds for job in jobs.values())
        self.worker_seconds += len(sent) * costs["worker"] + (2 * moved + through) * costs["byte"]
        self.seconds["kernels"] += kernels
        self.seconds["moves"] += total - kernels + 2 * through * costs["byte"]
        self.seconds["scheduler"] += len(sent) * costs["scheduler"]
        self.seconds["driver"] += len(sent) * costs["driver"]
        return places

    def _schedule(
        self,
        jobs: Mapping[Any, Job],
        places: Mapping[Any, int],
        sent: Collection[Any],
        byte: float,
        message: float,
    ) -> tuple[float, int]:
        """The seconds until the last job ends, and the bytes moved.

        One thread of a worker, its event loop, sends and receives all and handles each task.
        """
        cluster, order, moved = self.cluster, itertools.count(), 0
        threads, loops = np.zeros((cluster.workers, cluster.threads)), [0.0] * cluster.workers

        def in_loop(worker: int, now: float, seconds: float) -> float:
            loops[worker] = max(loops[worker], now) + seconds
            return loops[worker]

        readers, missing = defaultdict(list), {key: len(job.sources) for key, job in jobs.items()}
        for key, job in jobs.items():
            for source in job.sources:
                readers[source].append(key)
        ready = [(0.0, next(order), key) for key, count in missing.items() if not count]
        ends: dict[Any, float] = {}
        arrivals: dict[tuple[Any, int], float] = {}
        while ready:
            now, _, key = heapq.heappop(ready)
            job, worker, start = jobs[key], places[key], now
            for source in job.sources:
                if places[source] != worker and (source, worker) not in arrivals:
                    size, both = jobs[source].size, (places[source], worker)
                    arrivals[source, worker] = max(in_loop(x, now, size * byte) for x in both)
                    moved += size
                start = max(start, arrivals.get((source, worker), 0))
            # In an all-to-all exchange a worker sends as much as it fetches.
            own = 2 * (job.fetched * byte + job.messages * message)
            if own := own + (key in sent) * cluster.costs["worker"]:
                start = max(start, in_loop(worker, now, own))
            moved += job.fetched
            ends[key] = start
            if job.seconds:
                taken = np.argsort(threads[worker])[: int(job.pieces)]
                start = max(start, float(threads[worker, taken].max()))
                ends[key] = start + job.seconds / len(taken) ** THREAD_EXPONENT
                threads[worker, taken] = ends[key]
            for reader in readers[key]:
                missing[reader] -= 1
                if not missing[reader]:
                    latest = max(ends[source] for source in jobs[reader].sources)
                    heapq.heappush(ready, (latest, next(order), reader))
        return max(ends.values()), moved
