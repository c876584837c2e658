"""The operators of several k-points of one spin as one, within a task."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskisdf.basis.stack import Stack, stack_of, stacked
from daskisdf.parallel.kernels import matched


@dataclass(frozen=True, eq=False)
class StackedOperator:
    """An `Operator` on the arrays of a `Stack`. `duals` are conjugated and carry the weights."""

    basis: Stack
    diagonal: np.ndarray
    potential: np.ndarray
    vectors: np.ndarray
    duals: np.ndarray
    smooth: tuple[Stack, np.ndarray] | None

    @classmethod
    def of(cls, operators: Sequence[Any], like: np.ndarray) -> "StackedOperator":
        """From operators with NumPy blocks and the same potential, for orbitals `like` these."""
        waves, first = tuple(each.basis.plane_waves for each in operators), operators[0]
        diagonals, vectors, duals = [], [], []
        for each, pw in zip(operators, waves, strict=True):
            none, parts = np.zeros((0, pw.size), like.dtype), each.projections
            diagonals.append(np.broadcast_to(each.diagonal, (1, pw.size)))
            vectors.append(np.concatenate([none, *(x.vectors for x in parts)], dtype=like.dtype))
            own = [x.vectors if x.duals is None else x.duals for x in parts]
            weights = matched(np.concatenate([[], *(x.weights for x in parts)]), like)
            duals.append(np.concatenate([none, *own], dtype=like.dtype).conj() * weights[:, None])
        smooth = first.smooth and (
            stack_of(tuple(pw.on_grid(first.smooth[0]) for pw in waves)),
            first.smooth[1],
        )
        arrays = (first.potential, stacked(vectors), stacked(duals).mT)
        return cls(stack_of(waves), matched(stacked(diagonals), like), *arrays, smooth)

    @property
    def smoothed(self) -> "StackedOperator":
        return (
            replace(self, basis=self.smooth[0], potential=self.smooth[1]) if self.smooth else self
        )

    def apply(self, psi: np.ndarray) -> np.ndarray:
        result = self.basis.multiply(psi, self.potential)
        result += psi * self.diagonal
        result += psi @ self.duals @ self.vectors
        return result
