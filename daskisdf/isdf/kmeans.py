"""Interpolation points by weighted periodic K-means (arXiv:2208.07731, algorithm 1)."""

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.grid import Shape, fractional_points
from daskisdf.isdf import clustering
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import sum_calls
from daskisdf.parallel.layouts import Layout, spans, split

# The best density of centres in three dimensions is the weight to the power 3/5 (Zador).
_CENTRE_DENSITY = 0.6
_MOST_SWEEPS = 30
# Converged when centres move by this part of their spacing, root mean square.
_SETTLED = 0.02
_POINT_COST = 64


def kmeans_points(
    weights: np.ndarray,
    shape: Shape,
    cell: np.ndarray,
    count: int,
    seed: int,
    layout: Layout,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """`count` sorted, distinct flat grid indices. `start` are points to move on from."""
    rng = np.random.default_rng(seed)
    # The floor gives a place to every centre, even where the functions vanish.
    weights = weights / weights.max() + 1e-30
    if start is None:
        start = clustering.spread_sample(weights**_CENTRE_DENSITY, shape, count, rng)
    # Off the grid, so that no point is equally far from two centres.
    centres = (fractional_points(shape, start) + rng.uniform(-0.1, 0.1, (count, 3)) / shape) @ cell
    geometry = (shape, cell, np.array(minkowski_reduce(cell)[0]))
    spacing = np.cbrt(abs(np.linalg.det(cell)) / count)
    parts = spans(split(len(weights), layout.parts(_POINT_COST * len(weights))))
    shared = [share("kmeans-weights", weights[span]) for span in parts]
    for _ in range(_MOST_SWEEPS):
        current = share("kmeans-centres", centres)
        calls = [(part, span, current, *geometry) for part, span in zip(shared, parts, strict=True)]
        sums = evaluate(sum_calls("kmeans-assign", clustering.moments, calls))
        empty = sums[:, 0] == 0
        moves = sums[:, 1:] / np.where(empty, 1, sums[:, 0])[:, None]
        centres = centres + moves
        if empty.any():
            anew = rng.choice(len(weights), empty.sum(), replace=False, p=weights / weights.sum())
            centres[empty] = fractional_points(shape, anew) @ cell
        elif np.linalg.norm(moves) < _SETTLED * spacing * np.sqrt(count):
            break
    return clustering.snap(centres, shape, cell)
