"""When and where the tasks of a graph would run on a cluster, and what they would move and hold."""

import heapq
import itertools
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks import costs

# Assumed of threaded LAPACK.
_THREAD_EFFICIENCY = 0.5


@dataclass(frozen=True)
class Cluster:
    """`link` is what one worker, or the driver, can receive, in bytes a second."""

    workers: int
    threads: int
    worker_bytes: float
    link: float = 2e9
    task_seconds: float = 5e-4
    shard_seconds: float = 5e-5


@dataclass(frozen=True)
class Job:
    """A task with a result of `size` bytes. Without a `home` (-1) it goes to its largest source.

    `embedded` bytes come from the driver inside the task, and an `uploaded` result does so whole.
    A `wide` task uses all the threads of its worker.
    """

    label: str
    sources: tuple[Any, ...]
    size: int
    home: int
    work: costs.Work = field(default_factory=dict)
    touched: int = 0
    embedded: int = 0
    uploaded: bool = False
    shards: int = 0
    wide: bool = False


class Kept:
    """A block that takes up a worker's memory for as long as the driver refers to it."""

    sources, wide = (), False

    def __init__(self, resident: np.ndarray, worker: int, size: int) -> None:
        self._resident, self.home, self.size = resident, worker, size
        resident[worker] += size

    def __del__(self) -> None:
        self._resident[self.home] -= self.size


class Ledger:
    """Sums over graphs. `seconds` add up to the wall time, as the parts are not let overlap."""

    def __init__(self, cluster: Cluster, rates: Mapping[str, float]) -> None:
        self.cluster, self._rates = cluster, rates
        self.graphs = self.tasks = self.moved_bytes = self.driver_bytes = self.peak_bytes = 0
        self.operations = 0.0
        self.core_seconds: Counter[str] = Counter()
        self.seconds: Counter[str] = Counter()
        self._resident = np.zeros(cluster.workers)
        self._repeats = 1
        self.start_clock()

    def start_clock(self) -> None:
        """The driver's time runs from here to the next graph."""
        self._since = time.process_time()

    def repeat_next_graph(self, times: int) -> None:
        self._repeats = times

    def begin_graph(self, tasks: int) -> None:
        self.graphs += self._repeats
        self.tasks += self._repeats * tasks
        self._charge("scheduler", tasks * self.cluster.task_seconds)
        self._charge("driver", time.process_time() - self._since)

    def run(self, jobs: Mapping[Any, Any], kept: list[Any], fetched: list[Any]) -> dict[Any, Kept]:
        """`jobs` follow their sources. Each starts when those have come and a thread is free."""
        places: dict[Any, int] = {}
        for key, job in jobs.items():
            largest = max(job.sources, key=lambda source: jobs[source].size, default=None)
            places[key] = job.home if job.home >= 0 else places.get(largest, 0)
        spans = self._schedule(jobs, places)
        self._hold(jobs, places, spans, {*kept, *fetched})
        tasks = [job for job in jobs.values() if isinstance(job, Job)]
        through = sum(job.embedded + job.size * job.uploaded for job in tasks)
        through += sum(jobs[key].size for key in fetched)
        self.driver_bytes += self._repeats * through
        self._charge("driver", through / self.cluster.link)
        dense = sum(end - start for key, (start, end) in spans.items() if jobs[key].wide)
        self._charge("dense", dense)
        self._charge("workers", max(end for _, end in spans.values()) - dense)
        self._repeats = 1
        self.start_clock()
        return {
            key: jobs[key]
            if isinstance(jobs[key], Kept)
            else Kept(self._resident, places[key], jobs[key].size)
            for key in kept
        }

    def _charge(self, part: str, seconds: float) -> None:
        self.seconds[part] += self._repeats * seconds

    def _schedule(self, jobs: Mapping[Any, Any], places: Mapping[Any, int]) -> dict[Any, Any]:
        cluster, order = self.cluster, itertools.count()
        threads: dict[int, list[float]] = defaultdict(lambda: [0.0] * cluster.threads)
        links: dict[int, float] = defaultdict(float)
        readers, missing = defaultdict(list), {key: len(job.sources) for key, job in jobs.items()}
        for key, job in jobs.items():
            for source in job.sources:
                readers[source].append(key)
        ready = [(0.0, next(order), key) for key, count in missing.items() if not count]
        spans: dict[Any, tuple[float, float]] = {}
        arrivals: dict[tuple[Any, int], float] = {}
        while ready:
            start, _, key = heapq.heappop(ready)
            job, worker, end = jobs[key], places[key], start
            if isinstance(job, Job):
                for source in job.sources:
                    if places[source] != worker and (source, worker) not in arrivals:
                        links[worker] = self._receive(jobs[source].size, links[worker], start)
                        arrivals[source, worker] = links[worker]
                    end = max(end, arrivals.get((source, worker), 0))
                if job.shards:
                    foreign = job.size * (cluster.workers - 1) // cluster.workers
                    links[worker] = self._receive(foreign, links[worker], start)
                    end = links[worker] = links[worker] + job.shards * cluster.shard_seconds
                start = max(end, threads[worker][0])
                end = start + self._duration(job)
                heapq.heapreplace(threads[worker], end)
            spans[key] = start, end
            for reader in readers[key]:
                missing[reader] -= 1
                if not missing[reader]:
                    latest = max(spans[source][1] for source in jobs[reader].sources)
                    heapq.heappush(ready, (latest, next(order), reader))
        return spans

    def _receive(self, size: int, link_free: float, now: float) -> float:
        self.moved_bytes += self._repeats * size
        return max(link_free, now) + size / self.cluster.link

    def _duration(self, job: Job) -> float:
        seconds = costs.seconds(job.work, job.touched, self._rates)
        self.operations += self._repeats * sum(job.work.values())
        self.core_seconds[job.label] += self._repeats * seconds
        return seconds / max(_THREAD_EFFICIENCY * self.cluster.threads * job.wide, 1)

    def _hold(self, jobs: Mapping, places: Mapping, spans: Mapping, wanted: set[Any]) -> None:
        """A result lives until its last reader ends, and a copy while its readers there run."""
        lives = {(key, places[key]): list(spans[key]) for key in jobs}
        for key, job in jobs.items():
            for source in job.sources:
                own = lives[source, places[source]]
                copy = lives.setdefault((source, places[key]), list(spans[key]))
                copy[0] = min(copy[0], spans[key][0])
                copy[1], own[1] = max(copy[1], spans[key][1]), max(own[1], spans[key][1])
        changes = []
        for (key, worker), (start, end) in lives.items():
            at_home = worker == places[key]
            if not (at_home and isinstance(jobs[key], Kept)):
                changes.append((start, jobs[key].size, worker))
                if not (at_home and key in wanted):
                    changes.append((end, -jobs[key].size, worker))
        held = self._resident.tolist()
        for _, change, worker in sorted(changes):
            held[worker] += change
            self.peak_bytes = max(self.peak_bytes, held[worker])
