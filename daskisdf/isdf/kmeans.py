"""Interpolation points by weighted periodic K-means (arXiv:2208.07731, algorithm 1)."""

from dataclasses import dataclass

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.grid import Shape, fractional_points
from daskisdf.isdf import clustering
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import sum_calls
from daskisdf.parallel.layouts import Layout, spans, split

# A grid point costs about as much in a sweep as this many elements do in a pass over orbitals.
_POINT_COST = 64


@dataclass(frozen=True)
class KMeansOptions:
    density: float = 0.6  # the best density of centres is this power of the weight (Zador)
    sweeps: int = 30
    settled: float = 0.02  # root mean square move of the centres at the end, over their spacing


KMEANS = KMeansOptions()


def kmeans_points(
    weights: np.ndarray, shape: Shape, cell: np.ndarray, count: int, seed: int, layout: Layout
) -> np.ndarray:
    """`count` sorted, distinct flat grid indices."""
    return clustering.snap(kmeans_centres(weights, shape, cell, count, seed, layout), shape, cell)


def kmeans_centres(
    weights: np.ndarray,
    shape: Shape,
    cell: np.ndarray,
    count: int,
    seed: int,
    layout: Layout,
    centres: np.ndarray | None = None,
    sweeps: int | None = None,
) -> np.ndarray:
    """`count` centres in the units of `cell`, after some `sweeps` from the `centres` given."""
    rng = np.random.default_rng(seed)
    # The floor gives a place to every centre, even where the functions vanish.
    weights = weights / weights.max() + 1e-30
    if centres is None:
        start = clustering.spread_sample(weights**KMEANS.density, shape, count, rng)
        # Off the grid, so that no point is equally far from two centres.
        centres = (
            fractional_points(shape, start) + rng.uniform(-0.1, 0.1, (count, 3)) / shape
        ) @ cell
    geometry = (shape, cell, np.array(minkowski_reduce(cell)[0]))
    spacing = np.cbrt(abs(np.linalg.det(cell)) / count)
    parts = spans(split(len(weights), layout.parts(_POINT_COST * len(weights))))
    shared = [share("kmeans-weights", weights[span]) for span in parts]
    for _ in range(sweeps or KMEANS.sweeps):
        current = share("kmeans-centres", centres)
        calls = [(part, span, current, *geometry) for part, span in zip(shared, parts, strict=True)]
        sums = evaluate(sum_calls("kmeans-assign", clustering.moments, calls))
        empty = sums[:, 0] == 0
        moves = sums[:, 1:] / np.where(empty, 1, sums[:, 0])[:, None]
        centres = centres + moves
        if empty.any():
            anew = rng.choice(len(weights), empty.sum(), replace=False, p=weights / weights.sum())
            centres[empty] = fractional_points(shape, anew) @ cell
        elif np.linalg.norm(moves) < KMEANS.settled * spacing * np.sqrt(count):
            break
    return centres
