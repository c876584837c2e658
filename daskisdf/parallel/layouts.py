"""How arrays of shape (functions, points) are cut into chunks, and the moves between the cuts.

By band, a chunk has all the points of some functions: for Fourier transforms. By row, it has some
points of all functions: for overlaps and rotations. By block, a square matrix is cut into tiles.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.parallel.collectives import bundle, pieces_at
from daskisdf.parallel.graph import Chunks, assemble, blocks, defer, defer_each
from daskisdf.parallel.kernels import join
from daskisdf.parallel.workers import active_client, lanes, resources

# Below this many elements a second chunk costs more in scheduling than it saves.
_SMALLEST_CHUNK = 2**16
_LARGEST_CHUNK_BYTES = 2**28
_CHUNKS_IN_MEMORY = 24
_TILES = (384, 4096)
# With more chunks of one array, scheduling and the pieces of a move outweigh the work.
_MOST_CORES = 256
# On a cluster the scheduler's time grows with the chunks, and each worker's falls. Their sum is
# least at the root of this times the elements, and matrix products double the work at these bands.
_WORTH_PER_ELEMENT, _DOUBLING_BANDS = 1.5e-6, 400


@dataclass(frozen=True)
class Layout:
    """Chunk sizes for the workers at hand. Dask's `daskisdf.parts` and `daskisdf.tile` fix them.

    Kernels with threads inside need only `lanes` chunks at once, and others one per core.
    """

    cores: int
    chunk_bytes: float
    fixed_parts: int | None = None
    fixed_tile: int | None = None
    lanes: int | None = None
    on_cluster: bool = False

    @classmethod
    def for_workers(cls) -> "Layout":
        cores, memory = resources()
        return cls(
            # One core cuts like two, so that both round alike.
            cores=max(cores, 2),
            chunk_bytes=min(memory / _CHUNKS_IN_MEMORY, _LARGEST_CHUNK_BYTES),
            fixed_parts=dask.config.get("daskisdf.parts", None),
            fixed_tile=dask.config.get("daskisdf.tile", None),
            lanes=lanes() if active_client() or cores > 1 else None,
            on_cluster=active_client() is not None,
        )

    @property
    def lane_bytes(self) -> float:
        """`chunk_bytes` for a chunk on which the threads of several cores work."""
        return self.chunk_bytes * self.cores / (self.lanes or self.cores)

    def parts(self, elements: int, itemsize: int = 8, arrays: int = 1) -> int:
        """Into how many chunks to cut each of `arrays` arrays that are worked on together."""
        if self.fixed_parts:
            return self.fixed_parts
        cores = min(math.ceil(self.cores / arrays), _MOST_CORES, self._worthwhile(elements))
        needed = math.ceil(elements * itemsize / self.chunk_bytes)
        if needed > cores:
            return cores * math.ceil(needed / cores)
        return max(needed, min(cores, elements // _SMALLEST_CHUNK), 1)

    def row_parts(self, functions: int, points: int, itemsize: int, arrays: int = 1) -> int:
        """`parts` for orbitals, whose kernels have threads inside.

        Each chunk yields a whole matrix of overlaps, so one that is taller than wide would move
        more than it holds.
        """
        if self.fixed_parts:
            return self.fixed_parts
        worthwhile = self._worthwhile(functions * points * (1 + functions / _DOUBLING_BANDS))
        cores = min(self.lanes or self.cores, arrays * worthwhile)
        parts = Layout(cores, self.lane_bytes).parts(functions * points, itemsize, arrays)
        needed = math.ceil(functions * points * itemsize / self.lane_bytes)
        return min(parts, max(needed, points // functions, 2))

    def _worthwhile(self, elements: float) -> int:
        return (
            math.ceil(math.sqrt(_WORTH_PER_ELEMENT * elements)) if self.on_cluster else self.cores
        )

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


def dealt(label: str, sources: list[Delayed], indices: Sequence[Any]) -> list[Any] | None:
    """For each of `indices` that piece of every source; None on threads, which share the whole."""
    if active_client() is None:
        return None
    together = defer(label, bundle, *sources)
    return defer_each(label, pieces_at, [(together, index) for index in indices])


def _move(array: da.Array, chunks: Chunks, label: str) -> da.Array:
    if array.chunks == chunks:
        return array
    cut = 0 if len(chunks[1]) == 1 and array.numblocks[0] == 1 else 1
    regions = [(span,) if cut == 0 else (slice(None), span) for span in spans(chunks[cut])]
    sources = blocks(array)
    if pieces := dealt(label, sources, regions):
        return assemble(label, _join, [(each, (), 1 - cut) for each in pieces], chunks, array.dtype)
    return assemble(label, _join, [(sources, x, 1 - cut) for x in regions], chunks, array.dtype)


def _join(pieces: list[np.ndarray], region: tuple[slice, ...], axis: int) -> np.ndarray:
    if len(pieces) == 1:
        return np.ascontiguousarray(pieces[0][region])
    return join([piece[region] for piece in pieces], axis)
