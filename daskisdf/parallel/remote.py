"""Running a graph on a `distributed` cluster."""

from collections import defaultdict
from typing import Any

import dask
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
from dask.task_spec import Alias, DataNode, Task
from distributed import Client, Future, Worker, WorkerPlugin, wait
from threadpoolctl import ThreadpoolController

from daskisdf.parallel.lease import Lease
from daskisdf.parallel.lineage import SPAN, LineageLease, cut_lineage
from daskisdf.parallel.placement import Graph, condensed, homes_of, is_sum
from daskisdf.parallel.transfer import forget_offers

# Band-by-band matrices travel in the graph, and a user can do nothing about Dask's warning.
_QUIET = {"distributed.admin.large-graph-warning-threshold": "1 TB"}


def run_on_cluster(
    client: Client, graph: Graph, kept: list[Any], fetched: list[Any]
) -> dict[Any, Any]:
    """Futures for the `kept` keys and values for the `fetched` ones."""
    _prepare(client)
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
        cut_lineage(client, fresh)
    return {key: futures[key] for key in kept} | {key: values[key] for key in fetched}


def _prepare(client: Client) -> None:
    """Take the leases that our graphs need. A client that reconnects has lost them."""
    if client.extensions.get(__name__) is not client.scheduler_comm:
        LineageLease().take(client)
        Lease("daskisdf-blas", _OneBlasThread()).take(client)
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
        forget_offers(worker)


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
        span={"name": (SPAN,), "ids": (SPAN,)},
    )
    with annotations, dask.config.set(_QUIET):
        return known | dict(zip(wanted, client.get(tasks, wanted, sync=False), strict=True))
