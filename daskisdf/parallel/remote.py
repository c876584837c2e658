"""Running a graph on a `distributed` cluster, and cutting its history there."""

from typing import Any

from distributed import Client, wait


def run_on_cluster(
    client: Client, graph: dict[Any, Any], kept: list[Any], fetched: list[Any]
) -> dict[Any, Any]:
    """Futures for the `kept` keys and values for the `fetched` ones."""
    futures = client.get(graph, kept + fetched, sync=False)
    held = futures[: len(kept)]
    values = client.gather(futures[len(kept) :])
    if held:
        wait(held)
        for future in held:
            if future.status != "finished":
                future.result()
        client.run_on_scheduler(_forget_history, kept)
    return dict(zip(kept + fetched, held + values, strict=True))


def _forget_history(keys: list[Any], dask_scheduler: Any) -> None:
    """Turn finished tasks into plain data, as if they had been scattered.

    The scheduler otherwise keeps every task that led to them, which for an iteration is all of
    them (distributed 809). Data lost with a worker then comes back from a checkpoint.
    """
    unneeded = {}
    for key in keys:
        task = dask_scheduler.tasks.get(tuple(key))
        if task is None or task.state != "memory":
            continue
        task.run_spec = None
        for source in task.dependencies:
            source.dependents.discard(task)
            if not source.dependents and not source.who_wants:
                unneeded[source.key] = "forgotten"
        task.dependencies.clear()
    dask_scheduler.transitions(unneeded, stimulus_id="daskisdf-forget-history")
