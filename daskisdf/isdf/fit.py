"""The least-squares fit Theta = B A^-1 through quasi-density matrices (arXiv:2208.07731, eq. 7).

The points are handled in tiles, so that an array of grid x points exists for one tile at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.isdf import kernels
from daskisdf.isdf.pairs import Pairs, sample
from daskisdf.parallel import tiled
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import assemble, defer, map_blocks
from daskisdf.parallel.layouts import Layout, spans


@dataclass(frozen=True, eq=False)
class Fit:
    """The factorised normal equations.

    `samples` hold the functions at each tile's points, scaled so that their products carry the
    factor `balance`, which gives A a unit diagonal. The vectors go with those scaled products.
    `amplification` estimates by how much the solve magnifies rounding errors in B.
    """

    pairs: Pairs
    samples: list[da.Array]
    balance: list[np.ndarray]
    factor: tiled.Triangle
    amplification: float

    def overlaps(self, tile: int, values: da.Array) -> da.Array:
        """One tile of B in the row layout, in the precision of the pairs' `values`."""
        pairs, samples = self.pairs, self.samples[tile]
        arguments = (values, tiled.whole(samples), pairs.left, pairs.right, pairs.real)
        dtype = np.finfo(values.dtype).dtype if pairs.real else values.dtype
        return map_blocks(
            "quasi-density", kernels.pair_overlaps, *arguments, rows=samples.shape[1], dtype=dtype
        )

    def solve(self, sides: Sequence[da.Array]) -> list[da.Array]:
        """A^-1 times the tiles of B, or of any linear map of it along the grid."""
        return tiled.solve_upper(self.factor, tiled.solve_lower(self.factor, sides))


def factorize(pairs: Pairs, points: np.ndarray, layout: Layout) -> Fit:
    """Set up the fit of `pairs` at the sorted flat grid indices `points`."""
    tiles = [points[span] for span in spans(layout.tiles(len(points)))]
    norms = pairs.norms()
    balance = [kernels.balancing(norms[tile]) for tile in tiles]
    samples = [
        sample(pairs.values, tile, np.sqrt(factor))
        for tile, factor in zip(tiles, balance, strict=True)
    ]
    factor = tiled.cholesky(
        [[_gram_tile(pairs, samples, i, j) for j in range(i + 1)] for i in range(len(samples))]
    )
    sizes = [defer("cholesky", np.linalg.norm, tiled.whole(row[-1])) for row in factor]
    samples, factor, sizes = evaluate(samples, factor, sizes)
    amplification = float(np.linalg.norm(sizes) / np.sqrt(len(points)))
    return Fit(pairs, samples, balance, factor, amplification)


def _gram_tile(pairs: Pairs, samples: list[da.Array], i: int, j: int) -> da.Array:
    arguments = (samples[j], samples[i], pairs.left, pairs.right, pairs.real, i == j)
    chunks = (samples[i].chunks[1], samples[j].chunks[1])
    dtype = float if pairs.real else samples[i].dtype
    return assemble("quasi-density", kernels.gram_tile, [arguments], chunks, dtype)
