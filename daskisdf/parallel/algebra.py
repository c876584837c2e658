"""Algebra on sets of functions in the row layout."""

from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.parallel import kernels
from daskisdf.parallel.execution import with_all_cores
from daskisdf.parallel.graph import defer, map_blocks, sum_blocks


def overlap(left: da.Array, right: da.Array) -> Delayed:
    """The matrix of <left_i|right_j>."""
    single = kernels.is_single(left.dtype) and kernels.is_single(right.dtype)
    return sum_blocks("overlap", kernels.overlap, left, right, single=single)


def combine(sets: Sequence[da.Array], coefficients: np.ndarray | Delayed, count: int) -> da.Array:
    """`count` new functions: column j of `coefficients` weighs the functions of all the `sets`."""
    return map_blocks("rotate", kernels.combine, list(sets), coefficients, rows=count)


def add_combination(functions: da.Array, others: da.Array, coefficients: Delayed) -> da.Array:
    """`functions` plus those that `combine` makes of the `others`."""
    return map_blocks("rotate", kernels.add_combination, functions, others, coefficients)


def orthonormalize(functions: da.Array) -> da.Array:
    """Gram-Schmidt, so that no function takes anything from a later one."""
    count, gram = functions.shape[0], overlap(functions, functions)
    transform = defer("cholesky", with_all_cores, count, _transform, gram, functions.dtype)
    return combine([functions], transform, count)


def with_precision(functions: da.Array, single: bool) -> da.Array:
    dtype = kernels.precision_like(functions.dtype, single)
    if dtype == functions.dtype:
        return functions
    return map_blocks("precision", np.asarray, functions, dtype, dtype=dtype)


def _transform(gram: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In the functions' own precision, since every worker is sent it."""
    return kernels.inverse_cholesky(gram).astype(dtype, copy=False)
