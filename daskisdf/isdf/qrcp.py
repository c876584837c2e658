"""Interpolation points by randomised QR with column pivoting (Lu and Ying, arXiv:1503.00438).

The sketch stays on the workers in the row layout. In each round the driver fetches its longest
columns, pivots among them for as long as none left behind could be longer, and the workers
project those pivots out.
"""

import math

import numpy as np
import scipy.linalg

from daskisdf.isdf.pairs import Pairs, sample
from daskisdf.parallel import tiled
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import blocks, defer, map_blocks
from daskisdf.parallel.kernels import precision_like, widened

_OVERSAMPLING = 1.5
_CANDIDATES = 512
# A pivot may be this much shorter than the longest column that was not fetched.
_SLACK = 0.9
_NUMERICAL_RANK = 1e-9


def qrcp_points(
    pairs: Pairs, count: int, seed: int, orbits: np.ndarray | None = None
) -> np.ndarray:
    """`count` sorted columns of the pairs; fewer if these have a lower rank.

    With a label for each column's orbit, a pivot brings all of its orbit, and there may be more.
    """
    first, second = _mixtures(pairs, count, np.random.default_rng(seed))
    stacked = pairs.real and pairs.values.dtype.kind == "c"
    sketch = map_blocks(
        "qrcp-sketch",
        _sketch,
        pairs.values,
        share("qrcp-mixtures", first),
        share("qrcp-mixtures", second),
        stacked,
        rows=len(first) * len(second) * (1 + stacked),
        dtype=float if stacked else precision_like(pairs.values.dtype, single=False),
    )
    points: list[int] = []
    negligible = None
    while len(points) < count:
        norms = [defer("qrcp-norms", np.linalg.norm, block, None, 0) for block in blocks(sketch)]
        sketch, norms = evaluate(sketch, norms)
        lengths = np.concatenate(norms)
        negligible = negligible or _NUMERICAL_RANK * lengths.max()
        if lengths.max() <= negligible:
            break
        order = np.argsort(-lengths, kind="stable")
        candidates = np.sort(order[:_CANDIDATES])
        if orbits is not None:
            candidates = np.flatnonzero(orbits == orbits[order[0]])
        bound = max(_SLACK * lengths[order[_CANDIDATES:]].max(initial=0), negligible)
        columns = evaluate(tiled.whole(sample(sketch, candidates)))
        basis, triangle, pivots = scipy.linalg.qr(columns, mode="economic", pivoting=True)
        taken = int(np.clip(np.sum(abs(np.diag(triangle)) > bound), 1, count - len(points)))
        taken = taken if orbits is None else len(candidates)
        points += candidates[pivots[:taken]].tolist()
        sketch = map_blocks("qrcp-project", _project_out, sketch, share("qrcp", basis[:, :taken]))
    return np.array(sorted(points))


def _mixtures(pairs: Pairs, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Random combinations of each set, with enough products to have rank `count`."""
    sizes = [int(np.count_nonzero(weights)) for weights in (pairs.left, pairs.right)]
    wanted = _OVERSAMPLING * count
    first = min(sizes[0], math.ceil(max(math.sqrt(wanted), wanted / sizes[1])))
    second = min(sizes[1], math.ceil(wanted / first))
    mixtures = []
    for weights, size, kept in zip((pairs.left, pairs.right), sizes, (first, second), strict=True):
        mixture = np.zeros((kept, len(weights)))
        mixture[:, weights != 0] = np.linalg.qr(rng.standard_normal((size, kept)))[0].T
        mixtures.append(mixture * np.sqrt(weights))
    return mixtures


def _sketch(values: np.ndarray, first: np.ndarray, second: np.ndarray, stacked: bool) -> np.ndarray:
    values = widened(values)
    products = ((first @ values)[:, None] * (second @ values).conj()).reshape(-1, values.shape[1])
    return np.concatenate([products.real, products.imag]) if stacked else products


def _project_out(sketch: np.ndarray, basis: np.ndarray) -> np.ndarray:
    projected = basis @ (basis.conj().T @ sketch)
    return np.subtract(sketch, projected, out=projected)
