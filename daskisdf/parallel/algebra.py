"""Algebra on sets of functions in the row layout."""

from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.parallel import kernels
from daskisdf.parallel.graph import defer, map_blocks, sum_blocks


def overlap(left: da.Array, right: da.Array) -> Delayed:
    """The matrix of <left_i|right_j>."""
    return sum_blocks("overlap", kernels.overlap, left, right)


def combine(sets: Sequence[da.Array], coefficients: np.ndarray | Delayed, count: int) -> da.Array:
    """`count` new functions: column j of `coefficients` weighs the functions of all the `sets`."""
    return map_blocks("rotate", kernels.combine, list(sets), coefficients, rows=count)


def orthonormalize(functions: da.Array) -> da.Array:
    """Gram-Schmidt, so that no function takes anything from a later one."""
    transform = defer("cholesky", kernels.inverse_cholesky, overlap(functions, functions))
    return combine([functions], transform, functions.shape[0])


def with_precision(functions: da.Array, single: bool) -> da.Array:
    dtype = kernels.precision_like(functions.dtype, single)
    if dtype == functions.dtype:
        return functions
    return map_blocks("precision", np.asarray, functions, dtype, dtype=dtype)
