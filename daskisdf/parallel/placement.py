"""Which worker runs each task of a graph.

Dask places one task at a time by guessed durations, so that blocks wander. Here the n-th block of
an array is made where the n-th block of its source lies, and a small array keeps to a few workers.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import zip_longest
from operator import getitem
from typing import Any

from dask.task_spec import DataNode

from daskisdf.parallel.collectives import bundle, is_sum
from daskisdf.parallel.graph import is_block
from daskisdf.parallel.ordering import Graph, Held

# Lone tasks of one kind stay with a source that has no more of them; else they spread out.
_MOST_FOLLOWERS = 2


def homes_of(
    graph: Graph, sources: Mapping[Any, list[Any]], threads: Mapping[Any, int]
) -> dict[Any, Any]:
    """The worker for each key of `sources`. Workers get blocks in proportion to their `threads`."""
    rounds = zip_longest(*([worker] * threads[worker] for worker in sorted(threads)))
    seats = [worker for each in rounds for worker in each if worker is not None]
    first_seat = {worker: seat for seat, worker in enumerate(seats[: len(threads)])}
    layers = defaultdict(list)
    for key, task in graph.items():
        layers[key if _stands_alone(key, task) else key[0]].append(key)
    lone = [keys[0] for keys in layers.values() if len(keys) == 1 and keys[0] in sources]
    followers = Counter((x, label_of(key)) for key in lone for x in sources[key])
    homes: dict[Any, Any] = {}
    starts: dict[Any, int] = {}  # for each block, the seat of its array's first
    turns: Counter[str] = Counter()

    def fresh(key: Any, count: int) -> int:
        turns[label_of(key)] += count
        return turns[label_of(key)] - count

    def follow(key: Any) -> Any:
        task, label = graph[key], label_of(key)
        placed = [x for x in sources[key] if x in homes]
        if getattr(task, "func", None) is bundle and placed and placed[0] in starts:
            starts[key] = starts[placed[0]]
        if getattr(task, "func", None) not in (getitem, bundle) and not is_sum(key, task):
            placed = [x for x in placed if followers[x, label] <= _MOST_FOLLOWERS]
        if placed:
            return homes[next((x for x in placed if is_block(x)), placed[0])]
        return seats[fresh(key, 1) % len(seats)]

    def start_of(keys: list[Any]) -> int:
        if len(keys) >= len(threads):
            return 0
        if isinstance(graph[keys[0]], Held):
            return first_seat.get(graph[keys[0]].worker, 0)
        known = (starts[x] for key in keys for x in sources.get(key, ()) if x in starts)
        start = next(known, None)
        return fresh(keys[0], len(keys)) if start is None else start

    for keys in layers.values():
        if len(keys) > 1:
            start = start_of(keys)
            for block, key in enumerate(keys):
                homes[key], starts[key] = seats[(start + block) % len(seats)], start
        elif keys[0] in sources and not isinstance(graph[keys[0]], Held | DataNode):
            homes[keys[0]] = follow(keys[0])
        for key in keys:
            if isinstance(graph[key], Held) and graph[key].worker in threads:
                homes[key] = graph[key].worker
    # What the driver brings goes to its first reader.
    for key, own in sources.items():
        for source in own:
            homes.setdefault(source, homes[key])
    return {key: homes.get(key, seats[0]) for key in sources}


def label_of(key: Any) -> str:
    name = key[0] if isinstance(key, tuple) else key
    return str(name).rpartition("-")[0] or str(name)


def _stands_alone(key: Any, task: Any) -> bool:
    return not isinstance(key, tuple) or is_sum(key, task)
