"""Cholesky factorisation and triangular solves on square tiles (the paper's 2D layout).

A matrix is the rows of its lower triangle of tiles, and stays on the workers. Right-hand sides are
one array for each tile, in the row layout. A task holds at most two rows of tiles.
"""

from collections.abc import Sequence

import dask.array as da
import numpy as np
import scipy.linalg
from dask.delayed import Delayed

from daskisdf.parallel.graph import assemble, blocks, map_blocks
from daskisdf.parallel.kernels import matched

Triangle = list[list[da.Array]]


def whole(tile: da.Array) -> Delayed:
    return blocks(tile)[0]


def cholesky(matrix: Triangle) -> Triangle:
    """The lower factor L of a Hermitian matrix. Diagonal tiles hold their inverse."""
    factor: Triangle = []
    for i, row in enumerate(matrix):
        factor.append([])
        for j, tile in enumerate(row):
            inverse = factor[j][j] if j < i else None
            arguments = (tile, factor[i][:j], factor[j][:j], inverse)
            factor[i].append(
                assemble("cholesky", _factor_tile, [arguments], tile.chunks, tile.dtype)
            )
    return factor


def solve_lower(factor: Triangle, sides: Sequence[da.Array]) -> list[da.Array]:
    """L^-1 times the right-hand sides."""
    solved: list[da.Array] = []
    for row, side in zip(factor, sides, strict=True):
        *tiles, inverse = map(whole, row)
        solved.append(map_blocks("solve", _substitute, side, tiles, solved, inverse, False))
    return solved


def solve_upper(factor: Triangle, sides: Sequence[da.Array]) -> list[da.Array]:
    """L^-H times the right-hand sides."""
    solved: list[da.Array] = []
    for i in reversed(range(len(factor))):
        inverse, *tiles = (whole(row[i]) for row in factor[i:])
        solved.insert(0, map_blocks("solve", _substitute, sides[i], tiles, solved, inverse, True))
    return solved


def _factor_tile(
    tile: np.ndarray, left: list[np.ndarray], above: list[np.ndarray], inverse: np.ndarray | None
) -> np.ndarray:
    for first, second in zip(left, above, strict=True):
        tile = tile - first @ second.conj().T
    if inverse is not None:
        return tile @ inverse.conj().T
    lower = np.linalg.cholesky(tile)
    return scipy.linalg.get_lapack_funcs("trtri", (lower,))(lower, lower=True)[0]


def _substitute(
    side: np.ndarray,
    tiles: list[np.ndarray],
    solved: list[np.ndarray],
    inverse: np.ndarray,
    adjoint: bool,
) -> np.ndarray:
    def factor(tile: np.ndarray) -> np.ndarray:
        return matched(tile.conj().T if adjoint else tile, side)

    rest, product = side.copy() if tiles else side, np.empty_like(side)
    for tile, known in zip(tiles, solved, strict=True):
        rest -= np.matmul(factor(tile), known, out=product)
    return np.matmul(factor(inverse), rest, out=product)
