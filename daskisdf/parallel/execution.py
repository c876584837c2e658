"""Running graphs: on the active `distributed` client if there is one, else on threads."""

import threading
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode
from threadpoolctl import ThreadpoolController

from daskisdf.parallel.flow import Flow, on_another_thread
from daskisdf.parallel.graph import Kernel, block_keys, blocks, defer, literal
from daskisdf.parallel.ordering import as_tasks, needed
from daskisdf.parallel.workers import active_client, own_cores

T = TypeVar("T")
# A computation that yields collections and is sent them back evaluated.
Steps = Generator[Any, Any, T]


class Lazy:
    """A dataclass whose fields may hold collections, which `evaluate` and `in_one_task` find."""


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


def in_one_task(label: str, kernel: Kernel, *arguments: Any) -> Delayed:
    """`kernel` of arguments that may be nested as for `evaluate`. Each array is one block."""
    inputs = [blocks(x)[0] if isinstance(x, da.Array) else x for x in _collections(arguments)]
    return defer(label, _with_inputs, kernel, _mapped(arguments, lambda _: _Input), inputs)


def run_steps(steps: Steps[T]) -> T:
    """The result of a computation on NumPy blocks, where what it asks for is already computed."""
    answer = None
    try:
        while True:
            answer = steps.send(answer)
    except StopIteration as finished:
        return finished.value


class _Input:
    """Stands for a collection in arguments that travel to a task."""


def _with_inputs(kernel: Kernel, bare: Any, inputs: list[Any]) -> Any:
    values = iter(inputs)
    return kernel(*_mapped(bare, lambda _: next(values)))


def _run_here(graph: dict[Any, Any], kept: list[Any], fetched: list[Any]) -> dict[Any, Any]:
    synchronous = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    graph, threads = as_tasks(graph), 1 if synchronous else own_cores()
    tasks = {key: graph[key] for key in needed(graph, kept + fetched)}
    data = {key: tasks.pop(key)() for key in list(tasks) if isinstance(tasks[key], DataNode)}
    flow = Flow(tasks, kept + fetched, threads, partial(on_another_thread, threads))
    for key, value in data.items():
        flow.give(key, value)
    results = flow.run()
    return results | {key: DataNode(key, results[key]) for key in kept}


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """`value` with `change` of each collection in it."""
    kind = type(value)
    if kind is da.Array or kind is Delayed or value is _Input:
        return change(value)
    if kind is list or kind is tuple:
        return kind([_mapped(item, change) for item in value])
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
