"""What one core of this machine can do, in floating-point operations or bytes a second."""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from ducc0.fft import r2c

from daskisdf.parallel.execution import one_blas_thread

_MATRIX, _EIGENPROBLEM, _GRID, _STREAM = 1000, 600, (60, 60, 60), 2**24
# Tridiagonal form, its eigenvectors and the way back, in units of n^3.
EIGH_OPERATIONS = 4


def fft_operations(points: int, real: bool) -> float:
    return (2.5 if real else 5) * points * math.log2(points)


def measure_rates() -> dict[str, float]:
    """Keys are a kind of work and its bits of precision, such as "gemm32", and "memory"."""
    rng, rates = np.random.default_rng(0), {}
    with one_blas_thread():
        for dtype in np.float32, np.float64:
            bits = np.finfo(dtype).bits
            matrix, grid = rng.random((_MATRIX, _MATRIX), dtype), rng.random(_GRID, dtype)
            product = partial(np.matmul, matrix, matrix.copy(), out=matrix.copy())
            rates[f"gemm{bits}"] = 2 * _MATRIX**3 / _seconds(product)
            transform = partial(r2c, grid, out=r2c(grid))
            rates[f"fft{bits}"] = fft_operations(grid.size, real=True) / _seconds(transform, 20)
            corner = matrix[:_EIGENPROBLEM, :_EIGENPROBLEM]
            solve = partial(scipy.linalg.eigh, corner, driver="evd")
            rates[f"eigh{bits}"] = EIGH_OPERATIONS * _EIGENPROBLEM**3 / _seconds(solve)
        source, target = np.ones((2, _STREAM))
        rates["memory"] = 2 * source.nbytes / _seconds(partial(np.negative, source, out=target))
    return rates


def _seconds(call: Callable[[], object], repeats: int = 4) -> float:
    times = []
    for _ in range(repeats):
        start = time.thread_time()
        call()
        times.append(time.thread_time() - start)
    return min(times)
