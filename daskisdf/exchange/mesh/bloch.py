"""The orbitals of all k-points as one array of Bloch functions on the exchange grid, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from daskisdf.basis import fourier
from daskisdf.basis.grid import Shape
from daskisdf.basis.sphere import Sphere
from daskisdf.basis.state import Channel
from daskisdf.parallel.graph import assemble, blocks, defer
from daskisdf.parallel.kernels import matched
from daskisdf.parallel.layouts import by_band, by_row, spans, split


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some bands of one k-point."""

    sphere: Sphere
    bands: int


class Stacking:
    """Rows run over bands within k-points. About `parts` tasks share the transforms."""

    def __init__(self, channels: Sequence[Channel], shape: Shape, parts: int) -> None:
        self._channels, self._points = channels, math.prod(shape)
        self._cuts = split(channels[0].bands, math.ceil(parts / len(channels)))
        self._pieces = [
            _Piece(channel.slot.sphere.on_grid(shape), bands)
            for channel in channels
            for bands in self._cuts
        ]
        self._groups = spans(split(len(self._pieces), parts))
        self._rows = split(self._points, parts)

    def stacked(self) -> da.Array:
        """The channels' orbitals, in the row layout."""
        arrays = [by_band(each.orbitals, len(self._cuts)) for each in self._channels]
        stored = [block for array in arrays for block in blocks(array)]
        arguments = [(stored[group], self._pieces[group]) for group in self._groups]
        chunks = (self._heights(), (self._points,))
        return by_row(assemble("fft", _to_grid, arguments, chunks, arrays[0].dtype), self._rows)

    def unstacked(self, values: da.Array) -> list[da.Array]:
        """Functions like `stacked` ones, stored as each channel's orbitals are."""
        dtype, shares = self._channels[0].orbitals.dtype, []
        for group, rows in zip(self._groups, spans(self._heights()), strict=True):
            cut = [defer("to-bands", getitem, block, rows) for block in blocks(values)]
            stored = defer("fft", _to_spheres, cut, self._pieces[group], dtype)
            shares += [(stored, index) for index in range(group.stop - group.start)]
        ranges = spans([len(self._cuts)] * len(self._channels))
        return [
            by_row(
                assemble(
                    "exchange", getitem, shares[span], (self._cuts, (slot.sphere.size,)), dtype
                ),
                slot.rows,
            )
            for slot, span in zip((each.slot for each in self._channels), ranges, strict=True)
        ]

    def _heights(self) -> tuple[int, ...]:
        return tuple(sum(piece.bands for piece in self._pieces[group]) for group in self._groups)


def _wave(sphere: Sphere) -> np.ndarray:
    """exp(ikr) on the flattened grid."""
    first, second, third = (
        np.exp(2j * np.pi * k * np.arange(length) / length)
        for k, length in zip(sphere.kpoint, sphere.shape, strict=True)
    )
    return (first[:, None, None] * second[:, None] * third).ravel()


def _to_grid(stored: list[np.ndarray], pieces: list[_Piece]) -> np.ndarray:
    return np.concatenate(
        [
            fourier.to_grid(each, piece.sphere) * matched(_wave(piece.sphere), each)
            for each, piece in zip(stored, pieces, strict=True)
        ]
    )


def _to_spheres(cut: list[np.ndarray], pieces: list[_Piece], dtype: DTypeLike) -> list[np.ndarray]:
    values = np.concatenate(cut, axis=1, dtype=dtype)
    return [
        fourier.to_sphere(values[rows] * matched(_wave(piece.sphere).conj(), values), piece.sphere)
        for piece, rows in zip(pieces, spans([each.bands for each in pieces]), strict=True)
    ]
