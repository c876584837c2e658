"""Cutting the lineage of our tasks, so that a cluster does not grow over a long run.

Scheduler and workers each keep every task that led to an array they hold, which for an iteration is
all of them (distributed 809). Once that is cut, data lost with a worker comes from a checkpoint.

Dask has no call for this, so its task states are edited: only those in our span, and only in the
versions of distributed that pyproject.toml allows. tests/cluster/test_graphs.py checks a new one.
"""

from functools import partial
from typing import Any

from dask.utils import key_split
from distributed import Client, Worker, WorkerPlugin

from daskisdf.parallel.lease import Lease

# It marks our tasks. Without it Dask opens a span for each graph, and keeps its metrics for ever.
SPAN = "daskisdf"
_CUT = "daskisdf-cut-lineage"
_MOST_CACHED_NAMES = 4096


def cut_lineage(client: Client, keys: list[Any]) -> None:
    """Turn finished tasks into plain data, as if scattered. It needs a `LineageLease`."""
    # In the stream of the graphs it arrives before the next one, and no reply is waited for.
    client._send_to_scheduler({"op": _CUT, "keys": keys})


class LineageLease(Lease):
    """Lets the scheduler answer `cut_lineage`, and makes the workers cut theirs."""

    def __init__(self) -> None:
        super().__init__(_CUT, _CutOnWorker())

    def apply(self, scheduler: Any) -> None:
        scheduler.stream_handlers[_CUT] = partial(_cut_on_scheduler, scheduler)

    def undo(self, scheduler: Any) -> None:
        del scheduler.stream_handlers[_CUT]


class _CutOnWorker(WorkerPlugin):
    """A task of ours that has run lets go of its inputs' tasks, and so of the matrices in them."""

    idempotent = True

    def setup(self, worker: Worker) -> None:
        self._tasks = worker.state.tasks

    def transition(self, key: Any, start: str, finish: str, **kwargs: Any) -> None:
        if finish == "memory" and self._tasks[key].span_id == SPAN:
            for source in _detach(self._tasks[key]):
                source.waiters.discard(self._tasks[key])
            _bound_name_cache()


def _cut_on_scheduler(scheduler: Any, keys: list[Any], client: str) -> None:
    unneeded = {}
    for key in keys:
        task = scheduler.tasks.get(key)
        if task is None or task.state != "memory" or task.group.span_id != SPAN:
            continue
        task.run_spec = None
        task.group.dependencies.clear()
        for source in _detach(task):
            if not source.dependents and not source.who_wants:
                unneeded[source.key] = "forgotten"
    scheduler.transitions(unneeded, stimulus_id=_CUT)
    if span := scheduler.extensions["spans"].spans.get(SPAN):
        span.groups.intersection_update(scheduler.task_groups.values())
        span._metadata = None
    _bound_name_cache()


def _detach(task: Any) -> list[Any]:
    """Remove the edges from a task to its dependencies, and return those."""
    sources = list(task.dependencies)
    task.dependencies.clear()
    for source in sources:
        source.dependents.discard(task)
    return sources


def _bound_name_cache() -> None:
    """Dask caches the names of the last 100,000 tasks, and ours never come again."""
    if key_split.cache_info().currsize > _MOST_CACHED_NAMES:
        key_split.cache_clear()
