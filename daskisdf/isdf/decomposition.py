"""The decomposition on its own, for any two sets of functions on a periodic grid."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskisdf.basis.grid import Shape
from daskisdf.errors import InputError
from daskisdf.isdf import kernels
from daskisdf.isdf.fit import Fit, factorize
from daskisdf.isdf.kmeans import kmeans_points
from daskisdf.isdf.pairs import Pairs
from daskisdf.isdf.qrcp import qrcp_points
from daskisdf.parallel import tiled
from daskisdf.parallel.execution import evaluate, one_blas_thread
from daskisdf.parallel.graph import blocks, defer, map_blocks, sum_blocks
from daskisdf.parallel.layouts import Layout, adopt, split

_HIGHEST_EXPONENT = 16


@dataclass(frozen=True, eq=False)
class Decomposition:
    """`phi[:, i] * psi[:, j].conj()` is about `vectors @ (phi[points, i] * psi[points, j].conj())`.

    `points` are flat grid indices in C order. `vectors` is a lazy array of (grid points, points).
    `error` is the norm of what the fit misses over all pairs, relative to the norm of the pairs.
    """

    points: np.ndarray
    vectors: da.Array
    error: float


def decompose(
    phi: np.ndarray | da.Array,
    psi: np.ndarray | da.Array,
    *,
    cell: ArrayLike,
    grid: tuple[int, int, int],
    rank: float = 8,
    points: str = "kmeans",
    weight: str | float = "ssm",
    seed: int = 0,
) -> Decomposition:
    """Fit all products of two sets of functions, each of shape (grid points, functions).

    `cell` has the lattice vectors as rows, or is three lengths, in any unit. The fit takes
    `rank` x sqrt(N_phi N_psi) points, but no more than there are distinct pairs: at that limit it
    is exact, and the points come from pivoting. `points` is "kmeans" or "qrcp". `weight` is "ssm",
    "sm", "scm", "sqm", "psm", "nao" or an exponent. The vectors are real if `psi` is `phi`.
    """
    shape, lattice = _checked_grid(grid), _checked_cell(cell)
    method, weight = _checked_options(rank, points, weight, seed)
    layout = Layout.for_workers()
    with one_blas_thread():
        pairs = _pairs_of(phi, psi, math.prod(shape), layout)
        norms = pairs.norms()
        if not norms.any():
            raise InputError("The products of phi and psi are all zero: there is nothing to fit.")
        most = min(pairs.distinct, int(np.count_nonzero(norms)))
        count = int(np.clip(round(rank * pairs.mean_size), 1, most))
        if method == "qrcp" or count == most:
            chosen = qrcp_points(pairs, count, seed)
        else:
            chosen = kmeans_points(pairs.weights(weight), shape, lattice, count, seed, layout)
        fit = factorize(pairs, chosen, layout)
        sides = [fit.overlaps(tile, pairs.values) for tile in range(len(fit.samples))]
        vectors = fit.solve(sides)
        error = math.sqrt(max(1 - _captured(fit, sides) / norms.sum(), 0))
    scaled = [
        map_blocks("vectors", np.multiply, tile, balance[:, None])
        for tile, balance in zip(vectors, fit.balance, strict=True)
    ]
    return Decomposition(chosen, da.concatenate(scaled).T, error)


def _captured(fit: Fit, sides: list[da.Array]) -> float:
    """The squared norm of the pairs less that of the residual, for a fit with a ridge."""
    half = tiled.solve_lower(fit.factor, sides)
    tiles = (half, tiled.solve_upper(fit.factor, half))
    plain, ridged = evaluate([sum_blocks("fit-error", _squared_norm, each) for each in tiles])
    return plain + kernels.RIDGE * ridged


def _squared_norm(tiles: list[np.ndarray]) -> float:
    return sum(float(np.vdot(tile, tile).real) for tile in tiles)


def _largest_modulus(values: np.ndarray) -> float:
    return abs(values).max()


def _pairs_of(phi: Any, psi: Any, size: int, layout: Layout) -> Pairs:
    named = {"phi": phi} if psi is phi else {"phi": phi, "psi": psi}
    sets = [_checked_functions(name, functions, size) for name, functions in named.items()]
    stacked = da.concatenate(sets, axis=1).T
    stacked = stacked.astype(np.result_type(stacked.dtype, float))
    # B has some ten rows for each function, and must fit as well.
    values = evaluate(adopt(stacked, split(size, layout.parts(10 * stacked.size))))
    peak = np.max(evaluate([defer("load", _largest_modulus, block) for block in blocks(values)]))
    if not np.isfinite(peak):
        raise InputError("phi and psi must be finite, but hold NaN or infinity.")
    # The weights are high powers of the values, which must neither overflow nor vanish.
    values = evaluate(map_blocks("load", np.divide, values, peak or 1.0))
    left = (np.arange(len(values)) < sets[0].shape[1]).astype(float)
    right = left if psi is phi else 1 - left
    return Pairs(values, left, right, real=psi is phi or values.dtype.kind != "c")


def _checked_functions(name: str, functions: Any, size: int) -> da.Array:
    if not isinstance(functions, da.Array):
        functions = _numbers(functions)
    shape = functions.shape
    if len(shape) != 2 or shape[0] != size or not shape[1] or functions.dtype.kind not in "iufc":
        raise InputError(
            f"{name} must hold numbers in the shape (grid points, functions) = ({size}, n), "
            f"not {functions.dtype} in the shape {shape}. Flatten each function into a column."
        )
    if isinstance(functions, da.Array):
        return functions
    return da.from_array(functions, chunks=-1, name=False)


def _numbers(values: Any) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError:  # rows of unequal length
        return np.asarray(values, dtype=object)


def _checked_grid(grid: Any) -> Shape:
    if np.shape(grid) != (3,) or not all(isinstance(n, Integral) and int(n) > 0 for n in grid):
        raise InputError(f"grid must be three positive integers, not {grid!r}.")
    return int(grid[0]), int(grid[1]), int(grid[2])


def _checked_cell(cell: ArrayLike) -> np.ndarray:
    lattice = _numbers(cell)
    lattice = np.diag(lattice) if lattice.shape == (3,) else lattice
    finite = lattice.shape == (3, 3) and lattice.dtype.kind in "iuf" and np.isfinite(lattice).all()
    if not finite or np.linalg.cond(lattice) > 1e8:
        raise InputError("cell must be three lengths, or three independent vectors as rows.")
    return lattice / np.cbrt(abs(np.linalg.det(lattice)))


def _checked_options(rank: Any, points: Any, weight: Any, seed: Any) -> tuple[str, str | float]:
    if not _is_positive(rank):
        raise InputError(f"rank must be a positive number, not {rank!r}.")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be an integer from 0 up, not {seed!r}.")
    if str(points).lower() not in ("kmeans", "qrcp"):
        raise InputError(f'points must be "kmeans" or "qrcp", not {points!r}.')
    names = [*kernels.EXPONENTS, *kernels.PRODUCTS]
    if (
        not (_is_positive(weight) and weight <= _HIGHEST_EXPONENT)
        and str(weight).lower() not in names
    ):
        raise InputError(
            f"weight must be {', '.join(names)} or an exponent above 0 and up to "
            f"{_HIGHEST_EXPONENT}, not {weight!r}."
        )
    return points.lower(), weight.lower() if isinstance(weight, str) else float(weight)


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
