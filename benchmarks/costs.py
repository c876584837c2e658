"""The arithmetic of each kernel and the shape of its result, from the shapes of its arguments.

A rule takes its kernel's arguments. It counts the operations that the kernel cannot do without:
matrix products, whole FFTs, and eigenproblems. Any other kernel only reads and writes memory.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from benchmarks.rates import EIGH_OPERATIONS, fft_operations
from daskisdf.scf.subspace import Subspace

Work = dict[str, float]
# The work, and a blank of the result unless that is a block of an array, whose shape is known.
Cost = tuple[Work, Any]


@lru_cache(maxsize=4096)
def blank(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """An array of ones that takes no memory."""
    return np.broadcast_to(np.ones((), dtype), shape)


def bytes_of(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, Subspace):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    return sum(map(bytes_of, value)) if isinstance(value, list | tuple) else 0


def cost(kernel: Callable[..., Any], arguments: list[Any]) -> Cost:
    module, name = (getattr(kernel, each, "") for each in ("__module__", "__name__"))
    rule = _RULES.get(f"{module.rpartition('.')[2]}.{name}", _RULES.get(name))
    return rule(*arguments) if rule else ({}, None)


def seconds(work: Work, touched_bytes: float, rates: Mapping[str, float]) -> float:
    """The least time on one core."""
    arithmetic = sum(operations / rates[kind] for kind, operations in work.items())
    return arithmetic + touched_bytes / rates["memory"]


def _gemm(like: np.ndarray, multiplications: float) -> Work:
    return {f"gemm{_bits(like)}": multiplications * (8 if like.dtype.kind == "c" else 2)}


def _eigh(like: np.ndarray, size: float) -> Work:
    return {f"eigh{_bits(like)}": EIGH_OPERATIONS * size**3 * (4 if like.dtype.kind == "c" else 1)}


def _fft(functions: np.ndarray, sphere: Any, times: int = 1) -> Work:
    operations = times * len(functions) * fft_operations(sphere.points, sphere.real)
    return {f"fft{_bits(functions)}": operations}


def _bits(like: np.ndarray) -> int:
    return np.finfo(like.dtype).bits


def _size(sets: list[np.ndarray]) -> int:
    return sum(each.size for each in sets)


def _projections(sets: list[np.ndarray], applied: list[np.ndarray]) -> Cost:
    new = sets[-1]
    return _gemm(new, 2 * _size(sets) * len(new)), blank((2, sum(map(len, sets)), len(new)))


def _extend(old: Any, projected: np.ndarray, bands: int, single: bool, *_: Any) -> Cost:
    size, new = projected.shape[1:]
    known = size - new
    products = 4 * known**2 * new + 5 * known * new**2 + 2.5 * new**3 + size**2 * bands
    work = _gemm(projected, products) | _eigh(blank((), np.float32 if single else float), size)
    square = blank((size, size))
    return work, Subspace(blank((size,)), square, square, blank((bands,)), blank((size, bands)))


def _compression(matrix: np.ndarray, *_: Any) -> Cost:
    """Eigenvalues alone are a third of the operations of an eigenproblem."""
    bands = len(matrix)
    work = _eigh(matrix, bands / np.cbrt(3)) | _gemm(matrix, 1.7 * bands**3)
    return work, (blank((2 * bands, bands)), 0.0)


def _per_function(functions: np.ndarray, *_: Any) -> Cost:
    return {}, blank((len(functions),))


def _per_point(values: np.ndarray, *_: Any) -> Cost:
    return {}, blank(values.shape[1:])


def _quasi_densities(values: np.ndarray, samples: np.ndarray, *_: Any) -> Cost:
    return _gemm(values, values.size * samples.shape[1]), None


def _convolution(vectors: np.ndarray, *_: Any) -> Cost:
    operations = 2 * len(vectors) * fft_operations(vectors.shape[1], real=True)
    return {f"fft{_bits(vectors)}": operations}, None


def _local_fit(values: np.ndarray, patches: Any, tiles: list[np.ndarray], *_: Any) -> Cost:
    (bands, points), near = values.shape, len(patches[0].neighbours)
    work = Counter(_gemm(tiles[0], len(patches) * near**2 * (bands + near / 3)))
    work.update(_gemm(values, points * near * (bands + 2 * near)))
    return work, (blank((near, points), values.real.dtype), 1.0)


_RULES: dict[str, Callable[..., Cost]] = {
    # Dense algebra and the eigensolver
    "add": lambda first, *_: ({}, first),
    "overlap": lambda a, b: (_gemm(a, a.size * len(b)), blank((len(a), len(b)))),
    "combine": lambda sets, matrix: (_gemm(sets[0], _size(sets) * matrix.shape[1]), None),
    "_apply": lambda psi, _, __, vectors, *___: (_gemm(psi, _size(vectors) * len(psi)), None),
    "projections": _projections,
    "extend": _extend,
    "compressed._coefficients": _compression,
    "with_all_cores": lambda _, kernel, *arguments: cost(kernel, list(arguments)),
    "weighted_norms": _per_function,
    "level_errors": _per_function,
    # Fourier transforms
    "to_grid": lambda stored, sphere: (_fft(stored, sphere), None),
    "to_sphere": lambda values, sphere: (_fft(values, sphere), None),
    "multiply": lambda stored, sphere, _: (_fft(stored, sphere, 2), None),
    "summed_squares": lambda psi, sphere, _: (_fft(psi, sphere), blank((sphere.points,))),
    "_poisson": lambda vectors, _, sphere: (_fft(vectors, sphere), None),
    # The fit
    "pair_norms": _per_point,
    "take_points": lambda values, points: ({}, blank((len(values), len(points)))),
    "pair_overlaps": _quasi_densities,
    "gram_tile": _quasi_densities,
    "_factor_tile": lambda tile, left, *_: (
        _gemm(tile, (_size(left) + tile.size) * len(tile)),
        None,
    ),
    "norm": lambda _: ({}, 1.0),
    "_substitute": lambda side, tiles, _, inverse, __: (
        _gemm(side, _size([*tiles, inverse]) * side.shape[1]),
        None,
    ),
    "_add_exchange": lambda values, v, *_: (_gemm(values, 2 * values.size * len(v)), None),
    "_products": lambda values, matrix: (_gemm(values, values.size * matrix.shape[1]), None),
    "_weighted": lambda overlaps, _: ({}, overlaps),
    "_less_fit": lambda probes, vectors, _: (_gemm(probes, _size(vectors) * len(probes)), None),
    # Local fits
    "_fit_chunk": _local_fit,
    "_missed": lambda probes, vectors, *_: (_gemm(probes, vectors.size * len(probes)), None),
    "locally_fitted._poisson": _convolution,
    "_tile_energy": lambda v, _, vectors, *__: (_gemm(v, vectors.size * len(v)), 1.0),
}
