"""Running a graph on a `distributed` cluster, and cutting its history there."""

from collections import defaultdict
from types import MethodType
from typing import Any

import dask
from dask.task_spec import Alias, DataNode, Task
from distributed import Client, Future, wait

from daskisdf.parallel.placement import Graph, condensed, homes_of, is_sum

# Band-by-band matrices travel in the graph, and a user can do nothing about Dask's warning.
_QUIET = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
# Else Dask opens a span for each graph, and scheduler and workers keep its metrics for ever.
_SPAN = "daskisdf"
_HANDLER = "daskisdf_forget_history"


def run_on_cluster(
    client: Client, graph: Graph, kept: list[Any], fetched: list[Any]
) -> dict[Any, Any]:
    """Futures for the `kept` keys and values for the `fetched` ones."""
    # The driver adds two parts sooner than a worker could be told to.
    sums = {key: graph[key] for key in fetched if _is_short_sum(graph[key]) and key not in kept}
    parts = [part for key in fetched for part in (sums[key].dependencies if key in sums else [key])]
    futures = _submit(client, graph, list(dict.fromkeys(kept + parts)))
    values = dict(zip(parts, client.gather([futures[key] for key in parts]), strict=True))
    values |= {key: task(values) for key, task in sums.items()}
    if fresh := [key for key in kept if futures[key] is not graph[key]]:
        for future in wait([futures[key] for key in fresh]).done:
            if future.status != "finished":
                future.result()
        _cut_history(client, fresh)
    return {key: futures[key] for key in kept} | {key: values[key] for key in fetched}


def _is_short_sum(task: Any) -> bool:
    return is_sum(task) and len(task.dependencies) <= 2


def _submit(client: Client, graph: Graph, wanted: list[Any]) -> dict[Any, Future]:
    known = {
        key: node for key, node in graph.items() if isinstance(node, Future) and node.key == key
    }
    tasks = {key: task for key, task in graph.items() if key not in known}
    wanted = [key for key in wanted if key not in known]
    if not wanted:
        return known
    homes = homes_of(graph, client.nthreads())
    # A user's own arrays may bring tasks in Dask's older forms.
    if all(isinstance(task, Task | DataNode | Alias) for task in tasks.values()):
        tasks = condensed(tasks, set(wanted), homes)
    workers = defaultdict(tuple, {key: (homes[key],) for key in tasks.keys() & homes.keys()})
    # A home is only a wish, as the worker may be gone by then.
    loose = defaultdict(bool, dict.fromkeys(workers, True))
    annotations = dask.annotate(
        workers=workers.__getitem__,
        allow_other_workers=loose.__getitem__,
        span={"name": (_SPAN,), "ids": (_SPAN,)},
    )
    with annotations, dask.config.set(_QUIET):
        return known | dict(zip(wanted, client.get(tasks, wanted, sync=False), strict=True))


def _cut_history(client: Client, keys: list[Any]) -> None:
    # `run_on_scheduler` would write a line in the scheduler's log for every graph.
    if _HANDLER not in client.extensions:
        client.run_on_scheduler(_add_handler)
        client.extensions[_HANDLER] = True
    client.sync(getattr(client.scheduler, _HANDLER), keys=keys)


def _add_handler(dask_scheduler: Any) -> None:
    dask_scheduler.handlers[_HANDLER] = MethodType(_forget_history, dask_scheduler)


def _forget_history(dask_scheduler: Any, keys: list[Any]) -> None:
    """Turn finished tasks into plain data, as if they had been scattered.

    The scheduler otherwise keeps every task that led to them, which for an iteration is all of
    them (distributed 809). Data lost with a worker then comes back from a checkpoint.
    """
    unneeded = {}
    for key in keys:
        task = dask_scheduler.tasks.get(key)
        if task is None or task.state != "memory":
            continue
        task.run_spec = None
        for source in task.dependencies:
            source.dependents.discard(task)
            if not source.dependents and not source.who_wants:
                unneeded[source.key] = "forgotten"
        task.dependencies.clear()
        task.group.dependencies.clear()
    dask_scheduler.transitions(unneeded, stimulus_id="daskisdf-forget-history")
    if span := getattr(dask_scheduler.extensions.get("spans"), "spans", {}).get(_SPAN):
        span.groups.intersection_update(dask_scheduler.task_groups.values())
        span._metadata = None
