"""Running graphs: on the active `distributed` client if there is one, else on threads."""

import threading
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from operator import getitem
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

from daskisdf.parallel.graph import Kernel, assemble, block_keys, blocks, defer, literal
from daskisdf.parallel.workers import active_client, own_cores

T = TypeVar("T")
# A computation that yields collections and is sent them back evaluated.
Steps = Generator[Any, Any, T]


class Lazy:
    """A dataclass whose fields may hold collections, which `evaluate` and `evaluate_each` find."""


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
    """Run one graph for all `values`, which may be nested in lists, tuples and `Lazy` objects.

    Arrays stay on the workers, without their history. Delayed values come to the driver. Anything
    else passes through.
    """
    found = _collections(values)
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
    evaluated = _mapped(values, lambda item: _result(item, results))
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


def evaluate_each(
    label: str, computation: Callable[..., Steps[Any]], problems: Sequence[Any], count: int
) -> list[tuple[da.Array, Any]]:
    """`computation(functions, ...)` for each of the `problems`, which are its arguments.

    It returns `count` new functions and a small value. If the functions are one chunk and the
    second argument is `Lazy`, all its steps run within one task.
    """
    if any(each[0].npartitions > 1 or not isinstance(each[1], Lazy) for each in problems):
        return evaluate_together([computation(*problem) for problem in problems])
    graphs = []
    for problem in problems:
        inputs = [blocks(x)[0] if isinstance(x, da.Array) else x for x in _collections(problem)]
        bare = _mapped(problem, lambda _: _Input)
        solved, like = defer(label, _run_in_task, computation, bare, inputs), problem[0]
        functions = assemble(label, getitem, [(solved, 0)], ((count,), like.chunks[1]), like.dtype)
        graphs.append((functions, defer(label, getitem, solved, 1)))
    return evaluate(graphs)


class _Input:
    """Stands for a collection in arguments that travel to a task."""


def _run_in_task(computation: Callable[..., Steps[T]], bare: Any, inputs: list[Any]) -> T:
    values = iter(inputs)
    steps, answer = computation(*_mapped(bare, lambda _: next(values))), None
    try:
        while True:
            answer = steps.send(answer)  # on NumPy blocks, what it asks for is already computed
    except StopIteration as finished:
        return finished.value


def _run_here(graph: dict[Any, Any], kept: list[Any], fetched: list[Any]) -> dict[Any, Any]:
    synchronous = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    get = dask.local.get_sync if synchronous else dask.threaded.get
    results = dict(zip(kept + fetched, get(graph, kept + fetched), strict=True))
    return results | {key: DataNode(key, results[key]) for key in kept}


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """`value` with `change` of each collection in it."""
    if isinstance(value, da.Array | Delayed) or value is _Input:
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(_mapped(item, change) for item in value)
    if isinstance(value, Lazy):
        fields = {name: _mapped(item, change) for name, item in vars(value).items()}
        return replace(value, **fields)  # type: ignore[type-var]
    return value


def _collections(value: Any) -> list[Any]:
    found: list[Any] = []
    _mapped(value, found.append)
    return found


def _result(item: da.Array | Delayed, results: dict[Any, Any]) -> Any:
    if isinstance(item, Delayed):
        return results[item.key]
    graph = _graph_of(item.name, {key: results[key] for key in block_keys(item)})
    return da.Array(graph, item.name, item.chunks, meta=np.empty((0, 0), item.dtype))


def _graph_of(name: str, data: dict[Any, Any]) -> HighLevelGraph:
    return HighLevelGraph({name: MaterializedLayer(data)}, {name: set()})
