"""Running a graph on a `distributed` cluster."""

import asyncio
import concurrent.futures
import os
import uuid
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import dask
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
from dask._expr import LLGExpr
from dask.task_spec import List, Task, TaskRef
from distributed import Client, Future, Worker, WorkerPlugin, wait
from distributed.comm import CommClosedError
from distributed.protocol.pickle import dumps
from threadpoolctl import ThreadpoolController

from daskisdf.parallel.lease import Lease
from daskisdf.parallel.lineage import SPAN, LineageLease, cut_lineage
from daskisdf.parallel.ordering import Graph, Held, as_tasks
from daskisdf.parallel.parts import Part, divide
from daskisdf.parallel.placement import label_of
from daskisdf.parallel.runner import kept_by, run_part
from daskisdf.parallel.transfer import OUTBOX, Outbox

# Band-by-band matrices travel in the graph, and a user can do nothing about Dask's warning.
_QUIET = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
# The seconds between two looks at whether a part has failed or its worker has left.
_WATCH = 0.5
# A graph may itself be what kills its workers.
_ATTEMPTS = 4
_MAKERS = f"{__name__}.makers"


def run_on_cluster(
    client: Client, graph: Graph, kept: list[Any], fetched: list[Any]
) -> dict[Any, Any]:
    """Futures for the `kept` keys and values for the `fetched` ones.

    If a worker leaves meanwhile, the others begin again. That fails unless it handed its data over.
    """
    _prepare(client)
    futures = {key: node for key, node in graph.items() if isinstance(node, Future)}
    makers = client.extensions.setdefault(_MAKERS, WeakKeyDictionary())
    held = {key: Held(each.key, makers.get(each)) for key, each in futures.items()}
    tasks = as_tasks(graph | held)
    known = {key: futures[key] for key in kept if key in futures}
    kept = [key for key in kept if key not in known]
    if not (kept or fetched):
        return known
    label, ours = label_of([*kept, *fetched][0]), [x for x in futures.values() if x in makers]
    for _ in range(_ATTEMPTS):
        parts = divide(tasks, kept, fetched, _running_workers(client, futures.values()))
        if (found := _attempt(client, parts, label, ours)) is not None:
            makers |= {found[key]: worker for worker, part in parts.items() for key in part.kept}
            return known | found
    raise CommClosedError(f"A worker was lost in each of {_ATTEMPTS} attempts at one graph.")


def tasks_of(parts: Mapping[Any, Part], label: str) -> tuple[Graph, dict, dict, dict]:
    """Dask's tasks and the worker of each; then the task of each part, and of each kept key."""
    name = f"{label}-{uuid.uuid4().hex}"
    own = {worker: (name, number) for number, worker in enumerate(parts)}
    tasks, workers, kept = {}, {}, {}
    for worker, part in parts.items():
        key, partners = own[worker], {each: own[each] for each in (worker, *part.expects)}
        inputs = List([TaskRef(each) for each in part.inputs.values()]) if part.inputs else []
        # As bytes, which the scheduler passes on unread.
        tasks[key], workers[key] = Task(key, run_part, dumps(part), partners, inputs), worker
        for number, block in enumerate(part.kept):
            kept[block] = key
            if number or part.fetched:
                other = kept[block] = (name, len(own) + len(kept))
                tasks[other] = Task(other, kept_by, key, number, TaskRef(key))
                workers[other] = worker
    return tasks, workers, own, kept


def _attempt(
    client: Client, parts: Mapping[str, Part], label: str, inputs: Collection[Future]
) -> dict[Any, Any] | None:
    """The results, or None if a worker has left. `inputs` are results of earlier graphs."""
    tasks, workers, own, kept = tasks_of(parts, label)
    annotations = dask.annotate(
        workers={key: (worker,) for key, worker in workers.items()}.get,
        allow_other_workers=False,
        span={"name": (SPAN,), "ids": (SPAN,)},
    )
    with annotations, dask.config.set(_QUIET):
        # With a token of its own, Dask does not pickle every task again to hash it.
        graph = LLGExpr(tasks, _determ_token=uuid.uuid4().hex)
        futures = dict(zip(tasks, client.get(graph, list(tasks), sync=False), strict=True))
    try:
        asked = {own[worker]: part.fetched for worker, part in parts.items() if part.fetched}
        fetching = client.gather([futures[key] for key in asked], asynchronous=True)
        values = asyncio.run_coroutine_threadsafe(fetching, client.loop.asyncio_loop)  # type: ignore[union-attr]
        while not _have_finished(futures.values(), values):
            # Dask would wait for ever for the one worker that a task is bound to.
            if not client.nthreads().keys() >= parts.keys():
                return None
            _raise_any(futures.values())
            if any(each.status == "lost" for each in inputs):
                raise CommClosedError("A block was lost with its worker.")
        of_parts = values.result()
        found = {key: futures.pop(task) for key, task in kept.items()}
    finally:
        for future in futures.values():  # which also stops the parts that still wait
            future.release()
    if kept:
        cut_lineage(client, list(kept.values()))
    for keys, of_part in zip(asked.values(), of_parts, strict=True):
        found |= dict(zip(keys, of_part, strict=True))
    return found


def _have_finished(futures: Collection[Future], values: concurrent.futures.Future[Any]) -> bool:
    """Whether all have succeeded and their `values` have come, after a short wait."""
    with suppress(TimeoutError):
        wait(list(futures), _WATCH)
    if not all(each.status == "finished" for each in futures):
        return False
    return bool(concurrent.futures.wait([values], _WATCH).done)


def _raise_any(futures: Collection[Future]) -> None:
    for each in futures:
        if each.status in ("error", "cancelled"):
            each.result()


def _running_workers(client: Client, inputs: Collection[Future]) -> dict[str, int]:
    """The threads of each worker that takes tasks, once there is one."""
    while not (threads := client.sync(client.scheduler.ncores_running)):
        _raise_any(inputs)
        # A task makes an adaptive cluster grow, and fails where waiting has a limit.
        client.submit(os.getpid, pure=False).result()
    return threads


def _prepare(client: Client) -> None:
    """Take the leases that our graphs need. A client that reconnects has lost them."""
    if client.extensions.get(__name__) is not client.scheduler_comm:
        LineageLease().take(client)
        Lease("daskisdf-blas", _OneBlasThread()).take(client)
        Lease(OUTBOX, Outbox()).take(client)
        client.extensions[__name__] = client.scheduler_comm


class _OneBlasThread(WorkerPlugin):
    """Tasks fill a worker's cores. Only a nanny limits BLAS, and only if nobody says otherwise."""

    idempotent = True

    def setup(self, worker: Worker) -> None:
        blas = ThreadpoolController().select(user_api="blas")
        # Workers may share a process, and only the first finds the limits to go back to.
        threaded = [each["filepath"] for each in blas.info() if each["num_threads"] > 1]
        self._limits = blas.select(filepath=threaded).limit(limits=1)

    def teardown(self, worker: Worker) -> None:
        self._limits.restore_original_limits()
