"""A set of pair products, held as the functions that they are made of."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.isdf import kernels
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import Kernel, assemble, blocks, defer
from daskisdf.parallel.kernels import precision_like
from daskisdf.parallel.layouts import spans


@dataclass(frozen=True, eq=False)
class Pairs:
    """The products sqrt(left_i right_j) u_i conj(u_j) of the rows u of `values`, in row layout.

    With `real`, the fit covers the conjugate products too, and its vectors are real.
    """

    values: da.Array
    left: np.ndarray
    right: np.ndarray
    real: bool

    @property
    def distinct(self) -> int:
        """The most dimensions that the products can span."""
        first, second = int(np.count_nonzero(self.left)), int(np.count_nonzero(self.right))
        both = int(np.count_nonzero(self.left * self.right))
        if self.values.dtype.kind != "c":
            return first * second - both * (both - 1) // 2
        return 2 * first * second - both**2 if self.real else first * second

    @property
    def mean_size(self) -> float:
        """sqrt(N_phi N_psi): the number of points for each unit of rank."""
        return float(np.sqrt(self.left.sum() * self.right.sum()))

    def weights(self, weight: str | float) -> np.ndarray:
        return self._on_grid("kmeans-weights", kernels.point_weights, weight)

    def norms(self) -> np.ndarray:
        return self._on_grid("pair-norms", kernels.pair_norms)

    def _on_grid(self, label: str, kernel: Kernel, *arguments: object) -> np.ndarray:
        arguments = (self.left, self.right, *arguments)
        pieces = [defer(label, kernel, block, *arguments) for block in blocks(self.values)]
        return np.concatenate(evaluate(pieces))


def sample(values: da.Array, points: np.ndarray, scale: np.ndarray | float = 1.0) -> da.Array:
    """The columns of the sorted `points`, times `scale`, as one block in double precision."""
    pieces: list[Delayed] = []
    for block, span in zip(blocks(values), spans(values.chunks[1]), strict=True):
        inside = points[slice(*np.searchsorted(points, (span.start, span.stop)))]
        if inside.size:
            pieces.append(defer("sample", kernels.take_points, block, inside - span.start))
    chunks = ((values.shape[0],), (len(points),))
    dtype = precision_like(values.dtype, single=False)
    return assemble("sample", kernels.join_samples, [(pieces, scale)], chunks, dtype)
