"""Local fits: each row of Theta is its own least-squares problem, solved with the points near it.

Theta is held as an array of (neighbours, grid points) in the row layout, each chunk ordered by
patch. Its cost grows as the square of the size, and no matrix of all the points is formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np

from daskisdf.basis.grid import Shape
from daskisdf.isdf import kernels
from daskisdf.isdf.pairs import Pairs
from daskisdf.isdf.patches import Boxes, Patch, patches_of
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import EachBlock, assemble, blocks, defer, defer_each, map_blocks
from daskisdf.parallel.kernels import inverse_cholesky, join, matched, widened
from daskisdf.parallel.threads import in_parallel, pieces, width

# The interpolation points that fit each place, per unit of rank.
NEIGHBOURS_PER_RANK = 24


@dataclass(frozen=True, eq=False)
class LocalFit:
    """`samples` and `amplification` are those of a `Fit`. The pairs must have real vectors.

    The samples are one array, whose n-th chunk has the points in the n-th chunk of the grid.
    """

    samples: da.Array
    boxes: Boxes
    patches: list[tuple[Patch, ...]]
    vectors: da.Array
    amplification: float

    def missed(self, functions: da.Array, at_points: list[object]) -> da.Array:
        """`functions` less their interpolation from their values at each chunk's points."""
        arguments = (functions, self.vectors, EachBlock(self.patches), at_points)
        return map_blocks("probes", _missed, *arguments)


def fit_locally(pairs: Pairs, points: np.ndarray, shape: Shape, cell: np.ndarray) -> LocalFit:
    """The fit of `pairs` at the sorted flat grid indices `points`."""
    rows = pairs.values.chunks[1]
    boxes, patches = patches_of(points, _neighbours(pairs, len(points)), shape, cell, rows)
    samples = _samples(pairs, points)
    chunks = zip(blocks(pairs.values), patches, *_near(samples, patches), strict=True)
    fitted = defer_each("local-fit", _fit_chunk, [(*x, pairs.left, pairs.right) for x in chunks])
    vectors = assemble(
        "local-fit",
        getitem,
        [(each, 0) for each in fitted],
        ((len(patches[0][0].neighbours),), rows),
        np.finfo(pairs.values.dtype).dtype,
    )
    sizes = defer("local-fit", max, defer_each("local-fit", getitem, [(x, 1) for x in fitted]))
    samples, vectors, largest = evaluate(samples, vectors, sizes)
    return LocalFit(samples, boxes, patches, vectors, largest)


def _neighbours(pairs: Pairs, points: int) -> int:
    """In proportion to the rank, so that they cover the same region at every rank."""
    return min(points, max(round(NEIGHBOURS_PER_RANK * points / pairs.mean_size), 1))


def _samples(pairs: Pairs, points: np.ndarray) -> da.Array:
    values, starts = pairs.values, np.cumsum(pairs.values.chunks[1]) - pairs.values.chunks[1]
    inside = np.split(points, np.searchsorted(points, starts[1:]))
    calls = [
        (values, x - at, pairs.left, pairs.right) for x, at in zip(inside, starts, strict=True)
    ]
    chunks = (values.chunks[0], tuple(map(len, inside)))
    return assemble("sample", _balanced, calls, chunks, values.dtype)


def _near(samples: da.Array, patches: list[tuple[Patch, ...]]) -> tuple[list[Any], list[Any]]:
    """For each chunk, the blocks of samples that it uses, and the indices of their points."""
    block_of, each = np.repeat(np.arange(samples.npartitions), samples.chunks[1]), blocks(samples)
    used = [np.unique([block_of[patch.neighbours] for patch in chunk]) for chunk in patches]
    return (
        [[each[n] for n in own] for own in used],
        [np.flatnonzero(np.isin(block_of, own)) for own in used],
    )


def _balanced(
    values: np.ndarray, points: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The samples at `points`, stored point by point as their readers take them."""
    taken = values.take(points, axis=1)
    scale = np.sqrt(kernels.balancing(kernels.pair_norms(taken, left, right)))
    return np.multiply(taken, matched(scale, taken), order="F")


def _fit_chunk(
    values: np.ndarray,
    patches: Sequence[Patch],
    near: list[np.ndarray],
    known: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> tuple[np.ndarray, float]:
    by_point = join([each.T for each in near], axis=0)
    count = len(patches[0].neighbours)
    vectors = np.empty((count, values.shape[1]), values.real.dtype)

    def fit(patch: Patch) -> float:
        samples = widened(by_point[np.searchsorted(known, patch.neighbours)]).T
        inverse = inverse_cholesky(kernels.gram_tile(samples, samples, left, right, True, True)).T
        sides = kernels.pair_overlaps(values.take(patch.grid, axis=1), samples, left, right, True)
        narrow = matched(inverse, sides)
        np.matmul(narrow.T, narrow @ sides, out=vectors[:, patch.columns])
        return float(np.linalg.norm(inverse) / np.sqrt(count))

    shares = pieces(len(patches), width(vectors.size))
    return vectors, max(in_parallel(lambda share: max(map(fit, patches[share])), shares))


def _missed(
    functions: np.ndarray,
    vectors: np.ndarray,
    patches: Sequence[Patch],
    at_points: list[np.ndarray],
) -> np.ndarray:
    known, missed = matched(np.concatenate(at_points, axis=1), vectors), functions.copy()
    for patch in patches:
        missed[:, patch.grid] -= known[:, patch.neighbours] @ vectors[:, patch.columns]
    return missed
