"""The orbitals of all k-points as one array of Bloch functions on the exchange grid, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from daskisdf.basis.orbits import SymmetricGrid
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.parallel.graph import assemble, blocks, defer
from daskisdf.parallel.kernels import matched
from daskisdf.parallel.layouts import by_band, by_row, spans, split


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some bands of one k-point."""

    pw: PlaneWaves
    bands: int


class Stacking:
    """Rows run over bands within k-points, and columns over orbits, of which no chunk cuts one.

    About `parts` tasks share the transforms.
    """

    def __init__(self, by_kpoint: Sequence[Orbitals], grid: SymmetricGrid, parts: int) -> None:
        self._by_kpoint, self._grid, self._points = by_kpoint, grid, math.prod(grid.shape)
        self._cuts = split(by_kpoint[0].bands, math.ceil(parts / len(by_kpoint)))
        self._pieces = [
            _Piece(each.plane_waves.on_grid(grid.shape), bands)
            for each in by_kpoint
            for bands in self._cuts
        ]
        self._groups = spans(split(len(self._pieces), parts))
        self._rows = grid.lengths(grid.order, split(self._points, parts))

    def stacked(self) -> da.Array:
        """The orbitals, in the row layout."""
        arrays = [by_band(each.coefficients, len(self._cuts)) for each in self._by_kpoint]
        coefficients = [block for array in arrays for block in blocks(array)]
        arguments = [(coefficients[x], self._pieces[x], self._grid) for x in self._groups]
        chunks = (self._heights(), (self._points,))
        return by_row(assemble("fft", _to_grid, arguments, chunks, arrays[0].dtype), self._rows)

    def unstacked(self, values: da.Array) -> list[da.Array]:
        """Functions like `stacked` ones, as coefficients at each k-point."""
        dtype, shares = self._by_kpoint[0].coefficients.dtype, []
        for group, rows in zip(self._groups, spans(self._heights()), strict=True):
            cut = [defer("to-bands", getitem, block, rows) for block in blocks(values)]
            coefficients = defer("fft", _from_grid, cut, self._pieces[group], self._grid, dtype)
            shares += [(coefficients, index) for index in range(group.stop - group.start)]
        ranges = spans([len(self._cuts)] * len(self._by_kpoint))
        return [
            by_row(
                assemble(
                    "exchange",
                    getitem,
                    shares[span],
                    (self._cuts, (basis.plane_waves.size,)),
                    dtype,
                ),
                basis.chunks,
            )
            for basis, span in zip((each.basis for each in self._by_kpoint), ranges, strict=True)
        ]

    def _heights(self) -> tuple[int, ...]:
        return tuple(sum(piece.bands for piece in self._pieces[group]) for group in self._groups)


def reordered(values: np.ndarray, grid: SymmetricGrid, order: np.ndarray) -> np.ndarray:
    """The columns in the grid's `order` or `places`, which without symmetry change nothing."""
    return values.take(order, axis=1) if len(grid.group) > 1 else values


def _wave(pw: PlaneWaves) -> np.ndarray:
    """exp(ikr) on the flattened grid."""
    first, second, third = (
        np.exp(2j * np.pi * k * np.arange(length) / length)
        for k, length in zip(pw.kpoint, pw.shape, strict=True)
    )
    return (first[:, None, None] * second[:, None] * third).ravel()


def _to_grid(
    coefficients: list[np.ndarray], pieces: list[_Piece], grid: SymmetricGrid
) -> np.ndarray:
    values = [
        piece.pw.to_grid(grid.centred(each, piece.pw)) * matched(_wave(piece.pw), each)
        for each, piece in zip(coefficients, pieces, strict=True)
    ]
    return reordered(np.concatenate(values), grid, grid.order)


def _from_grid(
    cut: list[np.ndarray], pieces: list[_Piece], grid: SymmetricGrid, dtype: DTypeLike
) -> list[np.ndarray]:
    values = reordered(np.concatenate(cut, axis=1, dtype=dtype), grid, grid.places)
    coefficients = [
        piece.pw.from_grid(values[rows] * matched(_wave(piece.pw).conj(), values))
        for piece, rows in zip(pieces, spans([each.bands for each in pieces]), strict=True)
    ]
    return [grid.centred(x, piece.pw, -1) for x, piece in zip(coefficients, pieces, strict=True)]
