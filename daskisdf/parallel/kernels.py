"""Dense algebra on blocks whose rows are functions. Results keep the blocks' precision.

`overlap`, `weighted_norms` and `combine` also take stacks of blocks.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskisdf.parallel.threads import in_parallel, pieces, width

# The rows of a matrix that LAPACK takes whole, and the elements of a batch.
_SMALL, _CACHED = 40, 2**17


def is_single(dtype: DTypeLike) -> bool:
    return np.dtype(dtype) in (np.float32, np.complex64)


def precision_like(dtype: DTypeLike, single: bool) -> np.dtype:
    """The real or complex type, as `dtype` is, in single or double precision."""
    if np.dtype(dtype).kind == "c":
        return np.dtype(np.complex64 if single else np.complex128)
    return np.dtype(np.float32 if single else np.float64)


def matched(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """`values` in the precision of `like`, so that their product is not widened."""
    return values.astype(precision_like(values.dtype, is_single(like.dtype)), copy=False)


def widened(values: np.ndarray) -> np.ndarray:
    return values.astype(precision_like(values.dtype, single=False), copy=False)


def squared_modulus(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values):
        return np.square(values.real) + np.square(values.imag)
    return np.square(values)


def hermitian_part(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.conj().T) / 2


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """The upper triangle U with U^H matrix U = 1, by halves, so that products do the work."""
    if len(matrix) <= _SMALL:
        return np.linalg.inv(np.linalg.cholesky(matrix).conj().T)
    half, inverse = len(matrix) // 2, np.zeros_like(matrix)
    first = inverse[:half, :half] = inverse_cholesky(matrix[:half, :half])
    coupling = first.conj().T @ matrix[:half, half:]
    inverse[half:, half:] = inverse_cholesky(matrix[half:, half:] - coupling.conj().T @ coupling)
    inverse[:half, half:] = -(first @ coupling) @ inverse[half:, half:]
    return inverse


def overlap(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """<left_i|right_j>, in double precision for what follows."""
    if left.ndim > 2:
        return widened(left.conj() @ right.mT)
    if (parts := width(left.size + right.size)) == 1:
        if len(left) > len(right):  # the conjugate is a copy
            return widened(np.dot(left, right.conj().T)).conj()
        return widened(np.dot(left.conj(), right.T))  # @ holds the GIL if its result is small
    matrix, down = np.empty((len(left), len(right)), widened(left[:0]).dtype), math.isqrt(parts)

    def fill(tile: tuple[slice, slice]) -> None:
        matrix[tile] = left[tile[0]].conj() @ right[tile[1]].T

    in_parallel(fill, itertools.product(pieces(len(left), parts // down), pieces(len(right), down)))
    return matrix


def weighted_norms(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """<f|w|f> for each function, with w diagonal."""
    squares, weights = squared_modulus(functions), matched(weights, functions)
    return widened(
        np.dot(squares, weights) if weights.ndim == 1 else np.vecdot(squares, weights[:, None])
    )


def combine(sets: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """New functions: column j of `coefficients` weighs the functions of all the `sets`."""
    first, *others = np.split(
        coefficients.mT.astype(sets[0].dtype),
        np.cumsum([x.shape[-2] for x in sets[:-1]], dtype=int),
        axis=-1,
    )
    total = np.empty((*first.shape[:-1], sets[0].shape[-1]), sets[0].dtype)

    def fill(columns: slice) -> None:
        np.matmul(first, sets[0][..., columns], out=total[..., columns])
        for weights, functions in zip(others, sets[1:], strict=True):
            total[..., columns] += weights @ functions[..., columns]

    in_parallel(fill, pieces(total.shape[-1], width(total.size)))
    return total


def add_combination(
    functions: np.ndarray, others: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    total = combine([others], coefficients)
    by_rows(lambda rows: np.add(total[rows], functions[rows], out=total[rows]), *total.shape)
    return total


def join(arrays: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """`np.concatenate` of matrices, with the threads at hand."""
    if (parts := width(sum(each.size for each in arrays))) == 1:
        return np.concatenate(arrays, axis=axis)
    shape = [sum(each.shape[axis] for each in arrays)] * 2
    shape[1 - axis] = arrays[0].shape[1 - axis]
    joined = np.empty(shape, arrays[0].dtype)

    def fill(span: slice) -> None:
        region = (span,) if axis else (slice(None), span)
        np.concatenate([each[region] for each in arrays], axis=axis, out=joined[region])

    in_parallel(fill, pieces(shape[1 - axis], parts))
    return joined


def by_rows(function: Callable[[slice], Any], rows: int, columns: int) -> None:
    """Call `function` on batches of rows that fit in the cache, with the threads at hand."""
    size = max(1, _CACHED // max(columns, 1))

    def each(share: slice) -> None:
        for start in range(share.start, share.stop, size):
            function(slice(start, min(start + size, share.stop)))

    in_parallel(each, pieces(rows, width(rows * columns)))
