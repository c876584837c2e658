"""One Zarr 3 array on a regular grid, each chunk of which ends in its CRC-32C."""

import itertools
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np
from google_crc32c import value as crc32c

from daskisdf.io.store.files import DamagedStoreError, read_file, write_file

Index = tuple[int, ...]

# What is in a place that was never written: not a number that could pass for a result.
_FILL: Mapping[str, Any] = {"f": "NaN", "c": ["NaN", "NaN"], "i": -1, "u": 0, "b": False}


@dataclass(frozen=True)
class StoredArray:
    """Where an array lies and how it is cut. It holds no data, so it travels to workers."""

    folder: Path
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    dims: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    compressed: bool = False

    @classmethod
    def described_by(cls, folder: Path, metadata: Mapping[str, Any]) -> Self:
        dims = metadata.get("dimension_names")
        return cls(
            folder,
            shape=tuple(metadata["shape"]),
            chunks=tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]),
            dtype=np.dtype(metadata["data_type"]),
            dims=None if dims is None else tuple(dims),
            attributes=metadata.get("attributes", {}),
            compressed=any(codec["name"] == "zstd" for codec in metadata["codecs"]),
        )

    def metadata(self) -> dict[str, Any]:
        zstd = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": _FILL[self.dtype.kind],
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                *([zstd] if self.compressed else []),
                {"name": "crc32c"},
            ],
            "attributes": dict(self.attributes),
            **({} if self.dims is None else {"dimension_names": self.dims}),
        }

    @property
    def block_sizes(self) -> tuple[tuple[int, ...], ...]:
        """The chunks as dask counts them: the last along an axis may be short."""
        return tuple(
            tuple(min(chunk, size - start) for start in range(0, size, chunk))
            for size, chunk in zip(self.shape, self.chunks, strict=True)
        )

    def indices(self) -> Iterator[Index]:
        return itertools.product(*(range(len(sizes)) for sizes in self.block_sizes))

    def file(self, index: Index) -> Path:
        return self.folder / ".".join(["c", *map(str, index)])

    def blank_chunk(self) -> np.ndarray:
        fill = np.nan if self.dtype.kind in "fc" else _FILL[self.dtype.kind]
        return np.full(self.chunks, fill, self.dtype)

    def raw(self, values: np.ndarray) -> bytes:
        return np.asarray(values, self.dtype.newbyteorder("<")).tobytes()

    def encode(self, block: np.ndarray) -> tuple[bytes, bytes]:
        """The content of a chunk's file, in two pieces."""
        if block.shape != self.chunks:
            padded = self.blank_chunk()
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        data = _zstd().encode(self.raw(block)) if self.compressed else self.raw(block)
        return data, crc32c(data).to_bytes(4, "little")

    def write_chunk(self, index: Index, block: np.ndarray) -> None:
        """For an array that no reader knows of yet."""
        write_file(self.file(index), *self.encode(block))

    def read_chunk(self, index: Index) -> np.ndarray:
        """The part of a chunk that lies inside the array."""
        content = read_file(self.file(index))
        data = content[:-4]
        whole = bool(data) and crc32c(data).to_bytes(4, "little") == content[-4:]
        if whole and self.compressed:
            data = _zstd().decode(data)
        if not whole or len(data) != self.dtype.itemsize * np.prod(self.chunks):
            raise DamagedStoreError(f"{self.file(index)} is cut short or altered.")
        chunk = np.frombuffer(data, self.dtype.newbyteorder("<")).reshape(self.chunks)
        inside = [slice(n - i * c) for n, i, c in zip(self.shape, index, self.chunks, strict=True)]
        return np.array(chunk[tuple(inside)], self.dtype)

    def read(self) -> np.ndarray:
        values = np.empty(self.shape, self.dtype)
        for index in self.indices():
            place = [slice(i * c, (i + 1) * c) for i, c in zip(index, self.chunks, strict=True)]
            values[tuple(place)] = self.read_chunk(index)
        return values

    def lazy(self) -> da.Array:
        """One task for each chunk, which checks it as it reads."""
        if 0 in self.shape:
            return da.empty(self.shape, dtype=self.dtype)
        # Not a hash of the path: the same path holds other numbers after an overwrite.
        name = f"store-read-{uuid.uuid4().hex}"
        graph = {(name, *index): (self.read_chunk, index) for index in self.indices()}
        return da.Array(
            graph, name, self.block_sizes, meta=np.empty((0,) * len(self.shape), self.dtype)
        )


def whole_chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a single chunk that holds an array; Zarr allows no chunk of length zero."""
    return tuple(max(1, size) for size in shape)


def _zstd() -> Any:
    from numcodecs import Zstd  # late: a run without a store starts sooner

    return Zstd(level=1)
