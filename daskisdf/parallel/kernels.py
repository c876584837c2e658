"""Dense algebra on blocks whose rows are functions. Results keep the blocks' precision."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

_SMALL = 40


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
    return widened(left.conj() @ right.T)


def weighted_norms(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """<f|w|f> for each function, with w diagonal."""
    return widened(squared_modulus(functions) @ matched(weights, functions))


def combine(sets: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    coefficients = coefficients.T.astype(sets[0].dtype)
    start = len(sets[0])
    total = coefficients[:, :start] @ sets[0]
    for functions in sets[1:]:
        total += coefficients[:, start : start + len(functions)] @ functions
        start += len(functions)
    return total
