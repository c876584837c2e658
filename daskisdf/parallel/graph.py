"""Dask graphs from plain kernels.

An SCF builds thousands of small graphs, so these write their layers directly and skip the
tokenising and the argument search of `dask.delayed` and `dask.array.map_blocks`. What they return
are ordinary Dask collections. Collections may be passed to a kernel alone or in flat lists.
"""

import itertools
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

Chunks = tuple[tuple[int, ...], tuple[int, ...]]
Kernel = Callable[..., Any]

SUM_FAN_IN = 8


class _Layer:
    """The tasks of one operation, and the collections they read."""

    def __init__(self, label: str) -> None:
        # Dask's dashboard groups tasks by what stands before the hexadecimal token.
        self.name = f"{label}-{uuid.uuid4().hex}"
        self.tasks: dict[Any, Any] = {}
        self._inputs: dict[str, HighLevelGraph] = {}

    def add(self, key: Any, kernel: Kernel, arguments: Iterable[Any], block: int = 0) -> None:
        self.tasks[key] = Task(key, kernel, *(self._refer(value, block) for value in arguments))

    def _refer(self, value: Any, block: int) -> Any:
        if isinstance(value, da.Array):
            self._inputs[value.name] = value.dask
            return TaskRef((value.name, *divmod(block, value.numblocks[1])))
        if isinstance(value, Delayed):
            self._inputs[value.__dask_layers__()[0]] = value.dask
            return TaskRef(value.key)
        if isinstance(value, list):
            return List([self._refer(item, block) for item in value]) if value else []
        return value

    def graph(self) -> HighLevelGraph:
        layers: dict[str, Any] = {}
        dependencies: dict[str, Any] = {}
        for graph in self._inputs.values():
            layers.update(graph.layers)
            dependencies.update(graph.dependencies)
        layers[self.name] = MaterializedLayer(self.tasks)
        dependencies[self.name] = set(self._inputs)
        return HighLevelGraph(layers, dependencies)

    def array(self, chunks: Chunks, dtype: DTypeLike) -> da.Array:
        return da.Array(self.graph(), self.name, chunks, meta=np.empty((0, 0), dtype))

    def value(self, key: Any) -> Delayed:
        return Delayed(key, self.graph(), layer=self.name)


def defer(label: str, kernel: Kernel, *arguments: Any) -> Delayed:
    """One call of `kernel`, on small values or on `blocks` of arrays."""
    layer = _Layer(label)
    layer.add(layer.name, kernel, arguments)
    return layer.value(layer.name)


def defer_each(label: str, kernel: Kernel, arguments: Iterable[Sequence[Any]]) -> list[Delayed]:
    """One call of `kernel` for each set of arguments. The n-th has the home of an n-th block."""
    layer = _Layer(label)
    for block, block_arguments in enumerate(arguments):
        layer.add((layer.name, block), kernel, block_arguments, block)
    graph = layer.graph()
    return [Delayed(key, graph, layer=layer.name) for key in layer.tasks]


def then(label: str, kernel: Kernel, *arguments: Any) -> Any:
    """`defer`, or within a task, where the arguments are plain values, the call itself."""
    return defer(label, kernel, *arguments) if _is_lazy(arguments) else kernel(*arguments)


def on_workers(label: str, kernel: Kernel, *arguments: Any) -> Any:
    """`then`, for a large value that only other tasks read. It is the one block of an array."""
    if not _is_lazy(arguments):
        return kernel(*arguments)
    return assemble(label, kernel, [arguments], ((1,), (1,)), object)


def _is_lazy(arguments: Sequence[Any]) -> bool:
    return any(
        _is_lazy(value) if isinstance(value, list) else isinstance(value, da.Array | Delayed)
        for value in arguments
    )


def literal(label: str, value: Any) -> Delayed:
    """`value` as one node of a graph, however many tasks read it."""
    layer = _Layer(label)
    layer.tasks[layer.name] = DataNode(layer.name, value)
    return layer.value(layer.name)


def blocks(array: da.Array) -> list[Delayed]:
    return [Delayed(key, array.dask, layer=array.name) for key in block_keys(array)]


def block_keys(array: da.Array) -> list[tuple[str, int, int]]:
    return [(array.name, i, j) for i, j in itertools.product(*map(range, array.numblocks))]


def is_block(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) > 2


def assemble(
    label: str, kernel: Kernel, arguments: Iterable[Sequence[Any]], chunks: Chunks, dtype: DTypeLike
) -> da.Array:
    """The array whose n-th block is `kernel` of the n-th arguments; arrays give that block."""
    layer = _Layer(label)
    for block, block_arguments in enumerate(arguments):
        layer.add((layer.name, *divmod(block, len(chunks[1]))), kernel, block_arguments, block)
    return layer.array(chunks, dtype)


class EachBlock:
    """An argument of `map_blocks` or `sum_blocks` that has its own value for every block."""

    def __init__(self, values: Iterable[Any]) -> None:
        self.values = list(values)


def _spread(arguments: Sequence[Any], count: int) -> list[list[Any]]:
    return [
        [value.values[block] if isinstance(value, EachBlock) else value for value in arguments]
        for block in range(count)
    ]


def _first_array(arguments: Sequence[Any]) -> da.Array:
    flat = (item for value in arguments for item in (value if isinstance(value, list) else [value]))
    return next(item for item in flat if isinstance(item, da.Array))


def map_blocks(
    label: str,
    kernel: Kernel,
    *arguments: Any,
    rows: int | None = None,
    columns: int | None = None,
    dtype: DTypeLike | None = None,
) -> da.Array:
    """Apply `kernel` block by block. `rows` or `columns` is the new length of the uncut axis."""
    if not _is_lazy(arguments):
        return kernel(*_spread(arguments, 1)[0])
    like = _first_array(arguments)
    chunks = (
        like.chunks[0] if rows is None else (rows,),
        like.chunks[1] if columns is None else (columns,),
    )
    spread = _spread(arguments, like.npartitions)
    return assemble(label, kernel, spread, chunks, like.dtype if dtype is None else dtype)


def sum_blocks(label: str, kernel: Kernel, *arguments: Any, single: bool = False) -> Delayed:
    """The sum of `kernel` over the blocks; `single` if it has no more than single precision."""
    if not _is_lazy(arguments):
        return kernel(*_spread(arguments, 1)[0])
    calls = _spread(arguments, _first_array(arguments).npartitions)
    return sum_calls(label, kernel, calls, single)


def sum_calls(
    label: str, kernel: Kernel, arguments: Iterable[Sequence[Any]], single: bool = False
) -> Delayed:
    """The sum of `kernel` over sets of arguments, by a tree whose order is fixed."""
    layer = _Layer(label)
    for block, block_arguments in enumerate(arguments):
        layer.add((layer.name, block), kernel, block_arguments, block)
    level = list(layer.tasks)
    while len(level) > 1:
        groups = [level[start : start + SUM_FAN_IN] for start in range(0, len(level), SUM_FAN_IN)]
        level = [(layer.name, len(layer.tasks) + offset) for offset in range(len(groups))]
        for key, group in zip(level, groups, strict=True):
            layer.tasks[key] = Task(key, add_singles if single else add, *map(TaskRef, group))
    return layer.value(level[0])


def add(first: Any, *others: Any) -> Any:
    return sum(others, first)


def add_singles(*parts: Any) -> Any:
    """`add`, of parts that lose nothing if they travel between workers in single precision."""
    return add(*parts)
