"""The work of each kernel and the shape of its result, from the shapes of its arguments.

A rule takes its kernel's arguments. The unit of work is one operation of a matrix product in
single precision. The weights below only balance the parts of one kernel: its seconds for a unit
are measured. A kernel without a rule passes once over what it reads and writes, on one thread.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.exchange import ace, build, probes
from daskisdf.exchange.isdf import gamma, sparse
from daskisdf.exchange.isdf.local import _diagonal, _done
from daskisdf.hamiltonian import operator
from daskisdf.isdf import local
from daskisdf.parallel import algebra, collectives, execution, graph, kernels, layouts, threads
from daskisdf.scf import minimizer

_FFT_OPERATION, _BYTE = 6, 5
_ROWS_A_THREAD = 256
Array = np.ndarray


@dataclass(frozen=True)
class Cost:
    """`result` is None for a block of an array. The work can be cut into so many `pieces`."""

    work: float = 0
    result: Any = None
    pieces: float = 1
    streams: bool = True
    writes: bool = True


def blank(shape: tuple[int, ...], dtype: Any = float) -> Array:
    """An array of ones that takes no memory."""
    return np.broadcast_to(np.ones((), dtype), shape)


def bytes_of(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    value = list(value.values()) if isinstance(value, dict) else value
    return sum(map(bytes_of, value)) if isinstance(value, list | tuple) else 0


def name_of(kernel: Any) -> str:
    return f"{getattr(kernel, '__module__', 'numpy')}.{kernel.__name__}".removeprefix("daskisdf.")


def rated_as(kernel: Any, arguments: Sequence[Any]) -> str:
    """The name of the kernel that does the work of a call."""
    return name_of(arguments[1] if kernel is execution.with_all_cores else kernel)


def cost(kernel: Any, arguments: Sequence[Any], block: Any = None) -> Cost:
    """With the passes over memory. `block` is the result, unless the kernel's rule gives one."""
    found = _RULES[kernel](*arguments) if kernel in _RULES else Cost()
    result = block if found.result is None else found.result
    if result is None:
        raise NotImplementedError(f"costs.py has no rule for the result of {name_of(kernel)}.")
    if not found.writes:
        return found
    read = bytes_of(arguments if found.streams else result)
    return replace(found, work=found.work + _BYTE * (read + bytes_of(result)), result=result)


def copying(size: float) -> float:
    """The work of copying so many bytes."""
    return 2 * _BYTE * size


def _gemm(like: Array, multiplications: float) -> float:
    return multiplications * like.itemsize / 2


def _ffts(count: float, points: int) -> float:
    return _FFT_OPERATION * count * 2.5 * points * math.log2(points)


def _pieces(elements: float, most: float = math.inf) -> float:
    return max(min(elements // threads._SMALLEST_PIECE, most), 1)


def _mixing(sets: Sequence[Array], count: int) -> Cost:
    work = _gemm(sets[0], sum(each.size for each in sets) * count)
    return Cost(work, pieces=_pieces(count * sets[0].shape[1]))


def _transforms(pw: PlaneWaves, functions: Array, times: int = 1, result: Any = None) -> Cost:
    count = len(functions)
    return Cost(_ffts(times * count, pw.points), result, _pieces(count * pw.points, count))


def _overlap(left: Array, right: Array) -> Cost:
    result = blank((len(left), len(right)))
    return Cost(_gemm(left, left.size * len(right)), result, _pieces(left.size + right.size))


def _local_fit(values: Array, patches: Any, *_: Any) -> Cost:
    (bands, points), near = values.shape, len(patches[0].neighbours)
    work = _gemm(kernels.widened(values[:0]), len(patches) * near**2 * (bands + near))
    work += _gemm(values, points * near * (bands + 2 * near))
    work += 3 * copying(len(patches) * near * bands * 8)
    result = blank((near, points), values.dtype), 1.0
    return Cost(work, result, _pieces(near * points, len(patches)))


def _potentials(samples: Array, pattern: Any, _: Any, groups: Array, *rest: Any) -> Cost:
    _, vectors, _, robust = rest
    (points, bands), grid = samples.shape, int(pattern.starts[-1])
    sizes = np.bincount(pattern.boxes.of_points)[groups]
    own, near = int(sizes.sum()), sizes @ pattern.in_range[groups]
    kept = [int(sum(near[x.box] * len(x.grid) for x in chunk)) for chunk in pattern.patches]
    work = _ffts(2 * own, grid) + copying(own * grid * samples.itemsize)
    if robust:
        # Half of the pairs of groups, whose vectors reach beyond their own boxes.
        reached = points * min(sum(kept) / (own * grid), 0.5)
        products = sum(kept) * len(vectors[0]) / 2 + own * bands * (2 * reached + bands)
        work += _gemm(samples, products)
    result = [*({0: blank((size,), samples.dtype)} for size in kept), blank((bands, bands))]
    return Cost(work, result, len(groups), streams=False)


def _add_exchange(
    samples: Array, pattern: Any, _: Any, values: Array, chunk: int, parts: list[Any], __: Any
) -> Cost:
    own = [piece if isinstance(piece, dict) else piece[chunk] for piece in parts]
    kept, patches = bytes_of(own) / values.itemsize, len(pattern.patches[chunk])
    gathered = kept / values.shape[1] * patches * samples[0].nbytes
    work = _gemm(values, 2 * kept * len(values)) + copying(2 * gathered + bytes_of(own))
    return Cost(work, pieces=_pieces(values.size, patches), streams=False)


def _linear_coefficients(matrix: Array, _: Any, __: Any, dtype: Any) -> Cost:
    return Cost(result=(blank(matrix.shape, dtype), 0.0))


def _cubic(matrix: Array, result: Any) -> Cost:
    """Products of whole matrices, which `with_all_cores` leaves to the threads of BLAS."""
    threaded = len(matrix) >= execution._THREADED_SIZE
    pieces = len(matrix) // _ROWS_A_THREAD if threaded else 1
    return Cost(_gemm(matrix, len(matrix) ** 3), result, pieces)


def _by_point(blocks: list[Array], _: Any, shape: tuple[int, int], dtype: Any, *__: Any) -> Cost:
    """Only the rows that are filled cost anything."""
    filled = sum(each.size for each in blocks)
    return Cost(copying(bytes_of(blocks)), blank(shape, dtype), _pieces(filled), writes=False)


def _join(parts: list[Array], region: Any, _: Any) -> Cost:
    size = sum(each[region].size for each in parts)
    return Cost(pieces=_pieces(size) if len(parts) > 1 else 1, streams=False)


def _joined(stripes: list[Any], single: bool) -> Cost:
    first = stripes[0]
    if not isinstance(first, np.ndarray) or first.dtype == collectives._PICKLED:
        return Cost(result=collectives.join_stripes(stripes, single))
    shape = (*first.shape[:-1], sum(each.shape[-1] for each in stripes))
    return Cost(result=blank(shape, kernels.widened(first[:0]).dtype if single else first.dtype))


def _like_first(first: Any, *_: Any) -> Cost:
    return Cost(result=first)


_RULES: dict[Any, Callable[..., Cost]] = {
    # Dense algebra and moves
    graph.add: _like_first,
    graph.add_singles: _like_first,
    collectives.add_stripes: lambda stripes, _: Cost(result=stripes[0]),
    collectives.join_stripes: _joined,
    np.subtract: _like_first,
    max: lambda values: Cost(result=values[0]),
    np.hstack: lambda x: Cost(result=blank((len(x[0]), sum(y.shape[1] for y in x)), x[0].dtype)),
    layouts._join: _join,
    kernels.overlap: _overlap,
    kernels.combine: lambda sets, matrix: _mixing(sets, matrix.shape[1]),
    kernels.add_combination: lambda _, others, matrix: _mixing([others], matrix.shape[1]),
    algebra._transform: lambda matrix, dtype: _cubic(matrix, blank(matrix.shape, dtype)),
    kernels.weighted_norms: lambda functions, _: Cost(result=blank((len(functions),))),
    execution.with_all_cores: lambda _, kernel, *arguments: _RULES[kernel](*arguments),
    # Fourier transforms
    PlaneWaves.to_grid: _transforms,
    PlaneWaves.from_grid: _transforms,
    PlaneWaves.multiply: lambda pw, psi, _: _transforms(pw, psi, 2),
    PlaneWaves.summed_squares: lambda pw, psi, _: _transforms(pw, psi, 1, blank((pw.points,))),
    # The Hamiltonian and the minimizer
    operator._apply: lambda psi, _, __, vectors, *___: _mixing(vectors or [psi[:1]], len(psi)),
    build._diagonals: lambda psi, _: Cost(result=blank((2, len(psi)))),
    ace._linear_coefficients: _linear_coefficients,
    ace._linear_trace: lambda matrix, *_: _cubic(matrix, 0.0),
    minimizer._gradient: lambda _, psi, __: _mixing([psi], len(psi)),
    minimizer._divided: lambda gradient, *_: Cost(pieces=_pieces(gradient.size)),
    minimizer._products: lambda g, sets: Cost(0, blank((len(sets),)), _pieces(g.size)),
    minimizer._weighted_sum: lambda sets, _: Cost(pieces=_pieces(sets[0].size)),
    # The fit and its probes
    local._balanced: lambda x, at, *_: Cost(0, blank((len(x), len(at)), x.dtype), streams=False),
    local._fit_chunk: _local_fit,
    local._missed: lambda x, vectors, *_: Cost(_gemm(vectors, vectors.size * len(x))),
    probes._weighted: _like_first,
    gamma._products: lambda values, matrix: _mixing([values], matrix.shape[1]),
    # The build
    sparse.by_point: _by_point,
    sparse.columns: lambda x, at: Cost(0, blank((len(x), len(at)), x.dtype), streams=False),
    sparse.energy_by_distance: lambda block, _, centres, __, boxes, ___: Cost(
        _gemm(block, block.size * centres.shape[1]) + _ffts(1, math.prod(boxes.shape)),
        blank(boxes.distances.shape),
    ),
    sparse.in_grid_order: lambda values, _: Cost(pieces=_pieces(values.size)),
    _done: lambda _: Cost(result=0),
    _diagonal: lambda size, _: Cost(result=blank((size, size))),
    sparse.potentials: _potentials,
    sparse.add_exchange: _add_exchange,
}
