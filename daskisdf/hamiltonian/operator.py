"""Operators on the orbitals of one spin and k-point: what the Hamiltonian is the sum of."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.fft import batches
from daskisdf.basis.grid import Shape
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import overlap, with_precision
from daskisdf.parallel.execution import Lazy
from daskisdf.parallel.graph import defer, map_blocks, sum_blocks
from daskisdf.parallel.layouts import by_band, by_row


@dataclass(frozen=True, eq=False)
class Projection(Lazy):
    """sum_m |vectors_m> weights_m <duals_m|, in Ha. By default the duals are the vectors."""

    vectors: da.Array
    weights: np.ndarray
    duals: da.Array | None = None


@dataclass(frozen=True, eq=False)
class Operator(Lazy):
    """A part diagonal in plane waves, at most one potential on the grid, and projections.

    `smooth` is the shape of a coarser grid, and the long waves of the potential on it.
    """

    basis: OrbitalBasis
    diagonal: np.ndarray | float = 0.0
    potential: Delayed | None = None
    projections: tuple[Projection, ...] = ()
    smooth: tuple[Shape, Delayed] | None = None

    def __add__(self, other: "Operator") -> "Operator":
        local, projections = (
            other if self.potential is None else self,
            self.projections + other.projections,
        )
        return replace(local, diagonal=self.diagonal + other.diagonal, projections=projections)

    @property
    def smoothed(self) -> "Operator":
        """With the `smooth` potential, if there is one."""
        if self.smooth is None:
            return self
        basis = self.basis.on_grid(self.smooth[0])
        return replace(self, basis=basis, potential=self.smooth[1], smooth=None)

    def apply(self, psi: da.Array, in_bands: da.Array | None = None) -> da.Array:
        """The operator times each row of `psi`, which may be at hand `in_bands` too."""
        basis, v_psi = self.basis, None
        if self.potential is not None:
            bands = by_band(psi) if in_bands is None else in_bands
            multiply, pw = PlaneWaves.multiply, basis.plane_waves
            v_psi = map_blocks("local-potential", multiply, pw, bands, self.potential)
            v_psi = by_row(v_psi, basis.chunks)
        diagonal = basis.cut(self.diagonal)
        return map_blocks("hamiltonian", _apply, psi, diagonal, v_psi, *self._projected(psi))

    def expectations(self, psi: da.Array) -> Delayed:
        """<psi_n|operator|psi_n> / <psi_n|psi_n> in Ha, without a potential or duals."""
        sums = sum_blocks("energy", _diagonal_and_norms, psi, self.basis.cut(self.diagonal))
        return defer("energy", _expectations, sums, *self._projected(psi)[1:])

    def _projected(self, psi: da.Array) -> tuple[list[da.Array], list[Delayed], list[np.ndarray]]:
        """The vectors of each projection, the overlaps of its duals with `psi`, and its weights."""
        single = kernels.is_single(psi.dtype)
        vectors = [with_precision(each.vectors, single) for each in self.projections]
        weights = [each.weights for each in self.projections]
        duals = [
            own if each.duals is None else with_precision(each.duals, single)
            for own, each in zip(vectors, self.projections, strict=True)
        ]
        return vectors, [overlap(each, psi) for each in duals], weights


def _apply(
    psi: np.ndarray,
    diagonal: np.ndarray,
    v_psi: np.ndarray | None,
    vectors: list[np.ndarray],
    overlaps: list[np.ndarray],
    weights: list[np.ndarray],
) -> np.ndarray:
    scaled = [weight[:, None] * each for weight, each in zip(weights, overlaps, strict=True)]
    result = kernels.combine(vectors, np.concatenate(scaled)) if vectors else np.zeros_like(psi)
    diagonal = kernels.matched(diagonal, psi)

    def add(rows: slice) -> None:
        result[rows] += psi[rows] * diagonal
        if v_psi is not None:
            result[rows] += v_psi[rows]

    kernels.by_rows(add, *psi.shape)
    return result


def _diagonal_and_norms(psi: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """In double precision: in single, the many small terms of a sum are lost."""
    weights = np.column_stack([diagonal, np.ones(len(diagonal))])
    squares = (kernels.squared_modulus(kernels.widened(psi[x])) for x in batches(*psi.shape))
    return np.concatenate([each @ weights for each in squares]).T


def _expectations(
    sums: np.ndarray, overlaps: list[np.ndarray], weights: list[np.ndarray]
) -> np.ndarray:
    pairs = zip(weights, overlaps, strict=True)
    return sum((weight @ kernels.squared_modulus(x) for weight, x in pairs), sums[0]) / sums[1]
