"""Keeping a cluster from growing over a long run.

Scheduler and workers each keep every task that led to an array they hold, which for an iteration is
all of them (distributed 809). Once that is cut, data lost with a worker comes from a checkpoint.
"""

from types import MethodType
from typing import Any

from dask.utils import key_split
from distributed import Client, Worker, WorkerPlugin

# Else Dask opens a span for each graph, and scheduler and workers keep its metrics for ever.
SPAN = "daskisdf"
_HANDLER = "daskisdf_forget_history"
_MOST_CACHED_NAMES = 4096


def teach_to_forget(client: Client) -> None:
    if _HANDLER not in client.extensions:
        client.run_on_scheduler(_add_handler)
        client.register_plugin(_ForgetfulWorker())
        client.extensions[_HANDLER] = True


def cut_history(client: Client, keys: list[Any]) -> None:
    """Turn finished tasks into plain data, as if they had been scattered."""
    # `run_on_scheduler` would write a line in the scheduler's log for every graph.
    client.sync(getattr(client.scheduler, _HANDLER), keys=keys)
    _forget_names()


class _ForgetfulWorker(WorkerPlugin):
    """A task that has run lets go of its inputs' tasks, and so of the matrices in them."""

    name = "daskisdf-forgetful"
    idempotent = True

    def setup(self, worker: Worker) -> None:
        self._tasks = worker.state.tasks

    def transition(self, key: Any, start: str, finish: str, **kwargs: Any) -> None:
        if finish != "memory":
            return
        task = self._tasks[key]
        for source in task.dependencies:
            source.dependents.discard(task)
            source.waiters.discard(task)
        task.dependencies.clear()
        _forget_names()


def _add_handler(dask_scheduler: Any) -> None:
    dask_scheduler.handlers[_HANDLER] = MethodType(_forget_on_scheduler, dask_scheduler)


def _forget_on_scheduler(dask_scheduler: Any, keys: list[Any]) -> None:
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
    if span := getattr(dask_scheduler.extensions.get("spans"), "spans", {}).get(SPAN):
        span.groups.intersection_update(dask_scheduler.task_groups.values())
        span._metadata = None
    _forget_names()


def _forget_names() -> None:
    """Dask caches the names of the last 100,000 tasks, and ours never come again."""
    if key_split.cache_info().currsize > _MOST_CACHED_NAMES:
        key_split.cache_clear()
