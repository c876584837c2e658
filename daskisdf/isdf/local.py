"""Local fits: each row of Theta is its own least-squares problem, solved with the points near it.

Theta is held as an array of (neighbours, grid points) in the row layout, each chunk ordered by
patch. Its cost grows as the square of the size, and no matrix of all the points is formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem

import dask.array as da
import numpy as np

from daskisdf.basis.grid import Shape
from daskisdf.isdf import kernels
from daskisdf.isdf.fit import balanced_samples
from daskisdf.isdf.pairs import Pairs
from daskisdf.isdf.patches import Boxes, Patch, patches_of
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import EachBlock, assemble, blocks, defer_each, map_blocks
from daskisdf.parallel.kernels import inverse_cholesky, matched
from daskisdf.parallel.layouts import Layout
from daskisdf.parallel.threads import in_parallel, pieces, width
from daskisdf.parallel.tiled import whole

# The interpolation points that fit each place, per unit of rank.
NEIGHBOURS_PER_RANK = 24


@dataclass(frozen=True, eq=False)
class LocalFit:
    """`samples` and `amplification` are those of a `Fit`. The pairs must have real vectors."""

    samples: list[da.Array]
    boxes: Boxes
    patches: list[tuple[Patch, ...]]
    vectors: da.Array
    amplification: float

    def missed(self, functions: da.Array, at_points: list[object]) -> da.Array:
        """`functions` less their interpolation from their values at each tile's points."""
        arguments = (functions, self.vectors, EachBlock(self.patches), at_points)
        return map_blocks("probes", _missed, *arguments)


def fit_locally(
    pairs: Pairs, points: np.ndarray, shape: Shape, cell: np.ndarray, layout: Layout
) -> LocalFit:
    samples = evaluate(balanced_samples(pairs, points, layout)[0])
    rows = pairs.values.chunks[1]
    boxes, patches = patches_of(points, _neighbours(pairs, len(points)), shape, cell, rows)
    tiles, known = _near(samples, patches)
    chunks = zip(blocks(pairs.values), patches, tiles.values, known.values, strict=True)
    fitted = defer_each("local-fit", _fit_chunk, [(*x, pairs.left, pairs.right) for x in chunks])
    vectors = assemble(
        "local-fit",
        getitem,
        [(each, 0) for each in fitted],
        ((len(patches[0][0].neighbours),), rows),
        np.finfo(pairs.values.dtype).dtype,
    )
    vectors, largest = evaluate(vectors, defer_each("local-fit", getitem, [(x, 1) for x in fitted]))
    return LocalFit(samples, boxes, patches, vectors, max(largest))


def _neighbours(pairs: Pairs, points: int) -> int:
    """In proportion to the rank, so that they cover the same region at every rank."""
    return min(points, max(round(NEIGHBOURS_PER_RANK * points / pairs.mean_size), 1))


def _near(samples: list[da.Array], patches: list[tuple[Patch, ...]]) -> tuple[EachBlock, EachBlock]:
    """For each chunk, the tiles of samples that it uses, and the indices of their points."""
    tile_of = np.repeat(np.arange(len(samples)), [tile.shape[1] for tile in samples])
    used = [np.unique([tile_of[patch.neighbours] for patch in chunk]) for chunk in patches]
    return (
        EachBlock([whole(samples[tile]) for tile in tiles] for tiles in used),
        EachBlock(np.flatnonzero(np.isin(tile_of, tiles)) for tiles in used),
    )


def _fit_chunk(
    values: np.ndarray,
    patches: Sequence[Patch],
    tiles: list[np.ndarray],
    known: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> tuple[np.ndarray, float]:
    by_point = np.concatenate([tile.T for tile in tiles])
    count = len(patches[0].neighbours)
    vectors = np.empty((count, values.shape[1]), values.real.dtype)

    def fit(patch: Patch) -> float:
        samples = by_point[np.searchsorted(known, patch.neighbours)].T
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
