"""Sums and shared values, rewritten so that no worker sends or receives much more than one copy.

Each worker adds one stripe of all the parts of a sum, and each reader then gathers the stripes. A
value with many readers is likewise dealt out in stripes, which they pass to each other.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef

from daskisdf.parallel import collectives
from daskisdf.parallel.collectives import Stripe, bundle, is_sum, pieces_at
from daskisdf.parallel.graph import SUM_FAN_IN, add, add_singles
from daskisdf.parallel.ordering import Graph
from daskisdf.parallel.placement import label_of

# Among so few workers whole copies cost little more than stripes, and save a round of messages.
_FEW_WORKERS = 3
# More shared values of one kind have as many senders, who gain nothing by passing them on.
_FEW_VALUES = 2


class Routes:
    """The `tasks` of a graph and their `homes`. Every worker that reads one of `copied` runs it."""

    def __init__(
        self,
        graph: Graph,
        sources: Mapping[Any, list[Any]],
        homes: Mapping[Any, Any],
        wanted: Collection[Any],
    ) -> None:
        self.tasks, self.homes = {key: graph[key] for key in sources}, dict(homes)
        self.copied = {key for key, task in self.tasks.items() if _is_light(task)}
        readers = defaultdict(list)
        for key, own in sources.items():
            for source in own:
                readers[source].append(key)
        places = {
            key: list(dict.fromkeys(homes[x] for x in own if _function(graph[x]) is not bundle))
            for key, own in readers.items()
        }
        sums = {key for key, task in self.tasks.items() if is_sum(key, task)}
        inner = {x for x in sums if len(readers[x]) == 1 and readers[x][0] in sums} - set(wanted)
        for key in sources:
            if key in sums and key not in inner:
                self._sum(key, inner, len(places.get(key, ())))
        shared = [
            key
            for key, workers in places.items()
            if len(workers) > _FEW_WORKERS
            and _function(graph[key]) is not bundle
            and (key not in self.copied or isinstance(graph[key], DataNode))
        ]
        kinds = Counter(map(label_of, shared))
        for key in shared:
            if kinds[label_of(key)] <= _FEW_VALUES:
                self._share(key, places[key])

    def _sum(self, key: Any, inner: Collection[Any], readers: int) -> None:
        by_worker, pending = defaultdict(list), [key]
        while pending:
            if (part := pending.pop()) == key or part in inner:
                pending += [each.key for each in reversed(self.tasks[part].args)]
            else:
                by_worker[self.homes[part]].append(part)
        if len(by_worker) == 1:
            return
        single = self.tasks[key].func is add_singles
        parts = [self._own_sum(key, *each) for each in by_worker.items()]
        if len(parts) <= _FEW_WORKERS:
            self._put(key, self.homes[key], add, *map(TaskRef, parts))
            self.copied |= {key} if readers <= _FEW_WORKERS else set()
            return
        stripes = self._deal(key, parts, by_worker, single)
        totals = [
            self._put((key, "total", n), self.homes[x], collectives.add_stripes, TaskRef(x), single)
            for n, x in enumerate(stripes)
        ]
        self._gather(key, totals, single)

    def _own_sum(self, key: Any, worker: Any, parts: list[Any]) -> Any:
        """A worker's own parts, added a few at a time so that they need not all exist at once."""
        total = parts[0]
        for start in range(1, len(parts), SUM_FAN_IN - 1):
            terms = map(TaskRef, [total, *parts[start : start + SUM_FAN_IN - 1]])
            total = self._put((key, worker, start), worker, add, *terms)
        return total

    def _share(self, key: Any, workers: list[Any]) -> None:
        whole, home = (key, "whole"), self.homes[key]
        self.tasks[whole], self.homes[whole] = self.tasks[key], home
        value = self._put((key, "striped"), home, collectives.striped, TaskRef(whole))
        stripes = [
            self._put((key, "stripe", n), self.homes[x], collectives.add_stripes, TaskRef(x), False)
            for n, x in enumerate(self._deal(key, [value], workers, single=False))
        ]
        self._gather(key, stripes, single=False)

    def _deal(self, key: Any, values: list[Any], workers: Collection[Any], single: bool) -> list:
        """For each worker, its stripe of all the `values`."""
        dealt = TaskRef(self._bundle((key, "dealt"), values))
        return [
            self._put((key, "deal", n), worker, pieces_at, dealt, Stripe(n, len(workers), single))
            for n, worker in enumerate(workers)
        ]

    def _gather(self, key: Any, stripes: list[Any], single: bool) -> None:
        home, offered = self.homes[key], TaskRef(self._bundle((key, "offered"), stripes))
        gathered = self._put((key, "gather"), home, pieces_at, offered, None)
        self._put(key, home, collectives.join_stripes, TaskRef(gathered), single)
        self.copied |= {gathered, key}

    def _bundle(self, key: Any, values: Iterable[Any]) -> Any:
        return self._put(key, None, bundle, *map(TaskRef, values))

    def _put(self, key: Any, home: Any, kernel: Any, *arguments: Any) -> Any:
        self.tasks[key], self.homes[key] = Task(key, kernel, *arguments), home
        return key


def _function(task: Any) -> Any:
    return getattr(task, "func", None)


def _is_light(task: Any) -> bool:
    return isinstance(task, DataNode) or _function(task) is pieces_at
