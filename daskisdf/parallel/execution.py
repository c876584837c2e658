"""Running graphs: on the active `distributed` client if there is one, else on threads."""

import threading
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import dask
import dask.array as da
import dask.local
import dask.threaded
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode
from threadpoolctl import ThreadpoolController

from daskisdf.parallel.graph import Kernel, block_keys, literal
from daskisdf.parallel.workers import active_client, own_cores

T = TypeVar("T")
# A computation that yields collections and is sent them back evaluated.
Steps = Generator[Any, Any, T]

_SCATTER_BYTES = 2**21
_THREADED_SIZE = 600
# The number of BLAS threads belongs to the process, so one task at a time may change it.
_widening = threading.Lock()


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The tasks fill the cores; idle BLAS threads would spin on them."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def with_all_cores(size: int, kernel: Kernel, *arguments: Any) -> Any:
    """Call a kernel on matrices of `size` rows that every other task waits for."""
    if size < _THREADED_SIZE or not _widening.acquire(blocking=False):
        return kernel(*arguments)
    try:
        with _thread_pools().limit(limits=own_cores(), user_api="blas"):
            return kernel(*arguments)
    finally:
        _widening.release()


def share(label: str, value: np.ndarray) -> Delayed:
    """A driver's array for tasks to read. A large one goes to a cluster outside the graph."""
    client = active_client()
    if client is None or value.nbytes < _SCATTER_BYTES:
        return literal(label, value)
    name = f"{label}-{uuid.uuid4().hex}"
    future = client.scatter({name: value})[name]
    return Delayed(name, _graph_of(name, {name: future}))


def evaluate(*values: Any) -> Any:
    """Run one graph for all `values`, which may be nested in lists and tuples.

    Arrays stay on the workers, without their history. Delayed values come to the driver. Anything
    else passes through.
    """
    found = list(_collections(values))
    kept = [key for item in found if isinstance(item, da.Array) for key in block_keys(item)]
    fetched = [item.key for item in found if isinstance(item, Delayed)]
    layers = {name: layer for item in found for name, layer in item.dask.layers.items()}
    graph = {key: task for layer in layers.values() for key, task in layer.items()}
    client = active_client()
    if not found:
        results = {}
    elif client is None:
        results = _run_here(graph, kept, fetched)
    else:
        from daskisdf.parallel.remote import run_on_cluster

        results = run_on_cluster(client, graph, kept, fetched)
    evaluated = _substitute(values, results)
    return evaluated[0] if len(values) == 1 else evaluated


def evaluate_together(computations: Sequence[Steps[T]]) -> list[T]:
    """Advance the computations in step, with one graph for all of them at each step."""
    results: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(computations)))
    while answers:
        requests = {}
        for index, answer in answers.items():
            try:
                requests[index] = computations[index].send(answer)
            except StopIteration as finished:
                results[index] = finished.value
        answers = dict(zip(requests, evaluate(list(requests.values())), strict=True))
    return [results[index] for index in range(len(computations))]


def _run_here(graph: dict[Any, Any], kept: list[Any], fetched: list[Any]) -> dict[Any, Any]:
    synchronous = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    get = dask.local.get_sync if synchronous else dask.threaded.get
    results = dict(zip(kept + fetched, get(graph, kept + fetched), strict=True))
    return results | {key: DataNode(key, results[key]) for key in kept}


def _collections(value: Any) -> Iterator[da.Array | Delayed]:
    if isinstance(value, da.Array | Delayed):
        yield value
    elif type(value) in (list, tuple):
        for item in value:
            yield from _collections(item)


def _substitute(value: Any, results: dict[Any, Any]) -> Any:
    if isinstance(value, Delayed):
        return results[value.key]
    if isinstance(value, da.Array):
        graph = _graph_of(value.name, {key: results[key] for key in block_keys(value)})
        return da.Array(graph, value.name, value.chunks, meta=np.empty((0, 0), value.dtype))
    if type(value) in (list, tuple):
        return type(value)(_substitute(item, results) for item in value)
    return value


def _graph_of(name: str, data: dict[Any, Any]) -> HighLevelGraph:
    return HighLevelGraph({name: MaterializedLayer(data)}, {name: set()})
