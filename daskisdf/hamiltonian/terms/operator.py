"""Operators on the orbitals of one slot: what each term adds to the Hamiltonian."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis import fourier
from daskisdf.basis.state import Slot
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import overlap, with_precision
from daskisdf.parallel.graph import EachBlock, defer, map_blocks, sum_blocks
from daskisdf.parallel.layouts import by_band, by_row, spans


@dataclass(frozen=True, eq=False)
class Projection:
    """sum_m |vectors_m> weights_m <vectors_m|."""

    vectors: da.Array
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Operator:
    """A part diagonal in plane waves, a potential on the grid, and projections."""

    slot: Slot
    diagonal: np.ndarray | float = 0.0
    potential: Delayed | None = None
    projections: tuple[Projection, ...] = ()

    def __add__(self, other: "Operator") -> "Operator":
        if self.potential is not None and other.potential is not None:
            raise ValueError("Potentials are added before they become operators.")
        return replace(
            other if self.potential is None else self,
            diagonal=self.diagonal + other.diagonal,
            projections=self.projections + other.projections,
        )

    def with_potential(self, potential: Delayed) -> "Operator":
        return replace(self, potential=potential)

    def apply(self, orbitals: da.Array) -> da.Array:
        local = None
        if self.potential is not None:
            arguments = (by_band(orbitals), self.slot.sphere, self.potential)
            local = by_row(
                map_blocks("local-potential", fourier.multiply, *arguments), self.slot.rows
            )
        vectors = self._vectors_like(orbitals)
        return map_blocks(
            "hamiltonian",
            _apply,
            orbitals,
            self._diagonal_blocks(),
            local,
            vectors,
            [overlap(each, orbitals) for each in vectors],
            [projection.weights for projection in self.projections],
        )

    def expectations(self, orbitals: da.Array) -> Delayed:
        """<psi_n|operator|psi_n> of each band, for an operator without a potential."""
        diagonal = sum_blocks("energy", kernels.weighted_norms, orbitals, self._diagonal_blocks())
        overlaps = [overlap(each, orbitals) for each in self._vectors_like(orbitals)]
        weights = [projection.weights for projection in self.projections]
        return defer("energy", _expectations, diagonal, overlaps, weights)

    def _vectors_like(self, orbitals: da.Array) -> list[da.Array]:
        single = kernels.is_single(orbitals.dtype)
        return [with_precision(projection.vectors, single) for projection in self.projections]

    def _diagonal_blocks(self) -> EachBlock:
        diagonal = np.broadcast_to(self.diagonal, self.slot.sphere.size)
        return EachBlock(diagonal[span] for span in spans(self.slot.rows))


def _apply(
    orbitals: np.ndarray,
    diagonal: np.ndarray,
    local: np.ndarray | None,
    vectors: list[np.ndarray],
    overlaps: list[np.ndarray],
    weights: list[np.ndarray],
) -> np.ndarray:
    result = orbitals * kernels.matched(diagonal, orbitals)
    if local is not None:
        result += local
    for vector, projected, weight in zip(vectors, overlaps, weights, strict=True):
        result += kernels.combine([vector], weight[:, None] * projected)
    return result


def _expectations(
    diagonal: np.ndarray, overlaps: list[np.ndarray], weights: list[np.ndarray]
) -> np.ndarray:
    pairs = zip(weights, overlaps, strict=True)
    return sum((weight @ kernels.squared_modulus(each) for weight, each in pairs), diagonal)
