"""The arithmetic of the pair densities' spectrum under local fits, on one chunk of the grid.

`vectors` is that chunk of the sparse Theta. Results have a row for each of some `points`.
"""

import numpy as np

from daskisdf.basis.fft import batches
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.exchange.isdf.sparse import Pattern
from daskisdf.isdf.kernels import hole
from daskisdf.parallel.threads import in_parallel, pieces, width


def vectors_of(vectors: np.ndarray, chunk: int, pattern: Pattern, points: np.ndarray) -> np.ndarray:
    """Theta_mu(r)."""
    dense = np.zeros((len(points), vectors.shape[1]), vectors.dtype)
    row_of = np.full(len(pattern.boxes.points), -1)
    row_of[points] = np.arange(len(points))
    for patch in pattern.patches[chunk]:
        rows = row_of[patch.neighbours]
        dense[rows[rows >= 0, None], patch.grid] = vectors[rows >= 0, patch.columns]
    return dense


def robust_holes(
    vectors: np.ndarray,
    chunk: int,
    pattern: Pattern,
    points: np.ndarray,
    values: np.ndarray,
    samples: np.ndarray,
    occupations: np.ndarray,
) -> np.ndarray:
    """Twice |P(r, mu)|^2, less its interpolation, as far as the range reaches."""
    dense, patches = (
        np.zeros((len(points), vectors.shape[1]), vectors.dtype),
        pattern.patches[chunk],
    )
    own, in_range = samples[points], pattern.in_range[pattern.boxes.of_points[points]]
    at_points = hole(samples.T, own.T, occupations)

    def fill(share: slice) -> None:
        for patch in patches[share]:
            if (near := np.flatnonzero(in_range[:, patch.box])).size:
                exact = hole(values.take(patch.grid, axis=1), own[near].T, occupations)
                fitted = at_points[near[:, None], patch.neighbours] @ vectors[:, patch.columns]
                dense[near[:, None], patch.grid] = 2 * exact - fitted

    in_parallel(fill, pieces(len(patches), width(dense.size)))
    return dense


def summed_products(first: np.ndarray, second: np.ndarray, pw: PlaneWaves) -> np.ndarray:
    """The sum over rows of the products of the coefficients of two sets on the whole grid."""

    def summed(share: slice) -> np.ndarray:
        total, one, other = np.zeros(pw.size), first[share], second[share]
        for some in batches(*one.shape):
            total += np.einsum("mg,mg->g", pw.from_grid(one[some]), pw.from_grid(other[some]))
        return total

    return np.sum(in_parallel(summed, pieces(len(first), width(first.size))), axis=0)
