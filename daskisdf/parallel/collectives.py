"""The kernels by which many workers exchange pieces, add their parts and share a value.

In a graph, `pieces_at` reads a `bundle` of many values. On a cluster the bundle is never made:
the worker of each value cuts it, and sends each reader its piece alone.
"""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from dask.task_spec import TaskRef

from daskisdf.parallel.graph import add, add_singles, is_block
from daskisdf.parallel.kernels import precision_like, widened

_PICKLED = np.dtype("V1")


@dataclass(frozen=True)
class Stripe:
    """One of `count` stretches of an array's last axis, which may travel in `single` precision."""

    number: int
    count: int
    single: bool = False

    def of(self, array: np.ndarray) -> np.ndarray:
        start, stop = (array.shape[-1] * n // self.count for n in (self.number, self.number + 1))
        return array[..., start:stop]


def is_sum(key: Any, task: Any) -> bool:
    """Whether a task adds the parts of a sum, and not blocks of arrays."""
    if getattr(task, "func", None) not in (add, add_singles) or is_block(key):
        return False
    return all(isinstance(each, TaskRef) for each in task.args)


def bundle(*values: Any) -> tuple[Any, ...]:
    return values


def pieces_at(values: Sequence[Any], index: Any) -> list[Any]:
    return [cut(value, index) for value in values]


def cut(value: Any, index: Any) -> Any:
    """`value[index]`, or a `Stripe` of it, or with None the whole. A number is in every stripe."""
    if not isinstance(index, Stripe):
        return value if index is None else value[index]
    return _rounded(index.of(value), index.single) if _has_stripes(value) else value


def add_stripes(stripes: list[Any], single: bool) -> Any:
    if not (single and _has_stripes(stripes[0])):
        return add(*stripes)
    return _rounded(add(widened(stripes[0]), *stripes[1:]), single)


def striped(value: Any) -> np.ndarray:
    """Any value as an array that can be cut into stripes."""
    return value if _has_stripes(value) else np.frombuffer(cloudpickle.dumps(value), _PICKLED)


def join_stripes(stripes: list[Any], single: bool) -> Any:
    if not _has_stripes(stripes[0]):
        return stripes[0]
    dtype = precision_like(stripes[0].dtype, single=False) if single else None
    whole = np.concatenate(stripes, axis=-1, dtype=dtype)
    return pickle.loads(whole.tobytes()) if whole.dtype == _PICKLED else whole


def _has_stripes(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


def _rounded(array: np.ndarray, single: bool) -> np.ndarray:
    return array.astype(precision_like(array.dtype, single), copy=False) if single else array
