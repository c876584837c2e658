"""How arrays of shape (functions, points) are cut into chunks, and the moves between the cuts.

By band, a chunk has all the points of some functions: for Fourier transforms. By row, it has some
points of all functions: for overlaps and rotations. By block, a square matrix is cut into tiles.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.parallel.graph import Chunks, assemble, blocks, defer
from daskisdf.parallel.workers import active_client, resources

# Below this many elements a second chunk costs more in scheduling than it saves.
_SMALLEST_CHUNK = 2**16
_LARGEST_CHUNK_BYTES = 2**28
_CHUNKS_IN_MEMORY = 24
_TILES = (384, 4096)
# Direct moves take a task for each pair of chunks; past this Dask's peer-to-peer shuffle does it.
_MOST_PIECES = 64
# With more chunks of one array, scheduling and the pieces of a move outweigh the work.
_MOST_CORES = 256


@dataclass(frozen=True)
class Layout:
    """Chunk sizes for the workers at hand. Dask's `daskisdf.parts` and `daskisdf.tile` fix them."""

    cores: int
    chunk_bytes: float
    fixed_parts: int | None = None
    fixed_tile: int | None = None

    @classmethod
    def for_workers(cls) -> "Layout":
        cores, memory = resources()
        return cls(
            # One core cuts like two, so that both round alike.
            cores=max(cores, 2),
            chunk_bytes=min(memory / _CHUNKS_IN_MEMORY, _LARGEST_CHUNK_BYTES),
            fixed_parts=dask.config.get("daskisdf.parts", None),
            fixed_tile=dask.config.get("daskisdf.tile", None),
        )

    def parts(self, elements: int, itemsize: int = 8, arrays: int = 1) -> int:
        """Into how many chunks to cut each of `arrays` arrays that are worked on together."""
        if self.fixed_parts:
            return self.fixed_parts
        cores = min(math.ceil(self.cores / arrays), _MOST_CORES)
        needed = math.ceil(elements * itemsize / self.chunk_bytes)
        if needed > cores:
            return cores * math.ceil(needed / cores)
        return max(needed, min(cores, elements // _SMALLEST_CHUNK), 1)

    def row_parts(self, functions: int, points: int, itemsize: int, arrays: int = 1) -> int:
        """`parts` for a set whose overlaps are taken. Each chunk then yields a whole matrix, so
        one that is taller than wide would move more than it holds.
        """
        parts = self.parts(functions * points, itemsize, arrays)
        needed = math.ceil(functions * points * itemsize / self.chunk_bytes)
        return parts if self.fixed_parts else min(parts, max(needed, points // functions, 2))

    def tiles(self, size: int) -> tuple[int, ...]:
        """The edges of the tiles of a square matrix: enough rows in one to give each core some."""
        edge = self.fixed_tile or int(np.clip(16 * self.cores, *_TILES))
        return split(size, math.ceil(size / edge))


def split(length: int, parts: int, multiple: int = 1) -> tuple[int, ...]:
    """At most `parts` nearly equal lengths, each a `multiple`."""
    units = length // multiple
    parts = max(1, min(parts, units))
    return tuple(multiple * (units // parts + (part < units % parts)) for part in range(parts))


def spans(lengths: Sequence[int]) -> list[slice]:
    edges = [0, *itertools.accumulate(lengths)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def by_band(array: da.Array, parts: int | None = None) -> da.Array:
    """From rows to bands, by default in as many chunks."""
    if isinstance(array, np.ndarray):
        return array
    functions, points = array.shape
    return _move(array, (split(functions, parts or array.npartitions), (points,)), "to-bands")


def by_row(array: da.Array, rows: tuple[int, ...]) -> da.Array:
    if isinstance(array, np.ndarray):
        return array
    return _move(array, ((array.shape[0],), rows), "to-rows")


def adopt(array: da.Array | np.ndarray, rows: tuple[int, ...]) -> da.Array:
    """An array from outside, chunked in any way, in the row layout."""
    chunks = ((array.shape[0],), rows)
    lazy = array if isinstance(array, da.Array) else da.from_array(array, chunks, name=False)
    # A fresh name: a cluster may still know the old one, as data without a history.
    pieces = [(block,) for block in blocks(lazy.rechunk(chunks, method="tasks"))]
    return assemble("load", np.ascontiguousarray, pieces, chunks, array.dtype)


def dealt(label: str, sources: list[Delayed], count: int) -> list[list[Delayed]]:
    """For each of `count` blocks its own item of every source, or on threads the whole sources."""
    if active_client() is None:
        return [sources] * count
    return [[defer(f"{label}-split", getitem, x, block) for x in sources] for block in range(count)]


def _move(array: da.Array, chunks: Chunks, label: str) -> da.Array:
    if array.chunks == chunks:
        return array
    cut = 0 if len(chunks[1]) == 1 and array.numblocks[0] == 1 else 1
    regions = [(span,) if cut == 0 else (slice(None), span) for span in spans(chunks[cut])]
    sources = blocks(array)
    arguments: list[tuple[Any, ...]]
    if active_client() is None:
        arguments = [(sources, region, 1 - cut) for region in regions]
    elif len(sources) * len(regions) > _MOST_PIECES:
        return array.rechunk(chunks, method="p2p")
    else:
        # Cut before sending, so that a worker receives only its own share.
        arguments = [
            ([defer(f"{label}-split", getitem, source, region) for source in sources], (), 1 - cut)
            for region in regions
        ]
    return assemble(label, _join, arguments, chunks, array.dtype)


def _join(pieces: list[np.ndarray], region: tuple[slice, ...], axis: int) -> np.ndarray:
    if len(pieces) == 1:
        return np.ascontiguousarray(pieces[0][region])
    return np.concatenate([piece[region] for piece in pieces], axis=axis)
