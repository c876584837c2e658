"""Which tasks of a graph are needed, and in which order."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dask._task_spec import GraphNode, convert_legacy_graph
from dask.task_spec import DataNode, List, TaskRef

Graph = dict[Any, Any]


@dataclass(frozen=True)
class Held:
    """A value that the cluster has under a `key`, and the worker that has it, if that is known."""

    key: Any
    worker: Any = None


def sources_of(task: Any) -> list[Any]:
    """The keys that a task reads, in the order of its arguments."""
    if isinstance(task, Held | DataNode):
        return []
    found = dict.fromkeys(_references(getattr(task, "args", ())))
    return list(found) if len(found) == len(task.dependencies) else list(task.dependencies)


def needed(graph: Graph, wanted: Sequence[Any]) -> dict[Any, list[Any]]:
    """The sources of each task that `wanted` needs. Depth first, which keeps few values alive."""
    order: dict[Any, list[Any]] = {}
    stack: list[tuple[Any, Any, Iterator[Any]]] = [(None, None, iter(wanted))]
    while stack:
        key, _, rest = stack[-1]
        for source in rest:
            if source not in order:
                own = sources_of(graph[source])
                stack.append((source, own, iter(own)))
                break
        else:
            order[key] = stack.pop()[1]
    del order[None]
    return order


def as_tasks(graph: Graph) -> Graph:
    """A user's own arrays may bring tasks in Dask's older forms."""
    old = {key: task for key, task in graph.items() if not isinstance(task, GraphNode | Held)}
    return graph | convert_legacy_graph(old, graph) if old else graph


def _references(arguments: Collection[Any]) -> Iterator[Any]:
    for each in arguments:
        if isinstance(each, TaskRef):
            yield each.key
        elif isinstance(each, List):
            yield from _references(each.args)
