"""Fit a graph to a cluster, where each task costs milliseconds and each move of a block more.

Dask places one task at a time by guessed durations, so that blocks wander. Here the n-th block of
every array has one home, and a task whose only reader has the same home rides along with it.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from itertools import zip_longest
from typing import Any

from dask.core import toposort
from dask.task_spec import DataNode, Task
from dask.utils import key_split

from daskisdf.parallel.graph import add

Graph = dict[Any, Any]

# Up to this many, sending a value to each reader is cheaper than a task that holds it.
_FEW_READERS = 4


def homes_of(graph: Graph, threads: Mapping[str, int]) -> dict[Any, str]:
    """The worker for each block of the arrays and sums that have blocks for all workers."""
    turns = zip_longest(*([worker] * threads[worker] for worker in sorted(threads)))
    seats = [worker for turn in turns for worker in turn if worker]
    layers = defaultdict(list)
    for key, task in graph.items():
        if isinstance(key, tuple) and not is_sum(task):
            layers[key[0]].append(key)
    return {
        key: seats[block % len(seats)]
        for keys in layers.values()
        if len(keys) >= len(threads) > 0
        for block, key in enumerate(sorted(keys))
    }


def condensed(graph: Graph, wanted: Collection[Any], homes: Mapping[Any, str]) -> Graph:
    """What `wanted` needs of `graph`, with the light tasks folded into their readers."""
    needs, pending = {}, list(wanted)
    while pending:
        if (key := pending.pop()) in graph and key not in needs:
            needs[key] = graph[key].dependencies & graph.keys()
            pending.extend(needs[key])
    readers = Counter(source for sources in needs.values() for source in sources)

    def rides_along(key: Any, reader: Any) -> bool:
        task = graph[key]
        if key in wanted:
            return False
        if isinstance(task, DataNode):
            return readers[key] <= _FEW_READERS
        if is_sum(task):
            return len(task.dependencies) <= 2 or (readers[key] == 1 and not is_sum(graph[reader]))
        if readers[key] > 1:
            return False
        # A block is made where it is read, and a piece is cut where its block lies.
        if not (isinstance(key, tuple) or key_split(key).endswith("-split")):
            return False
        block = key if isinstance(key, tuple) else next(iter(task.dependencies))
        return block in homes and homes[block] == homes.get(reader) and _same_place(block, reader)

    tasks: Graph = {}
    for key in toposort(needs, dependencies=needs):
        riders = {source: tasks[source] for source in needs[key] if rides_along(source, key)}
        tasks[key] = graph[key].substitute(riders, key=key) if riders else graph[key]
    read = {source for task in tasks.values() for source in task.dependencies}
    return {key: task for key, task in tasks.items() if key in read or key in wanted}


def is_sum(task: Any) -> bool:
    return isinstance(task, Task) and task.func is add


def _same_place(one: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    """Whether both are the n-th block. A task that read all of a worker's would fill its memory."""
    return sum(one[1:]) == sum(other[1:])
