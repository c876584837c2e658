"""Frames along `step`, appended by rewriting the last chunk of each variable."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from google_crc32c import extend as extend_crc32c

from daskisdf.io.store.arrays import Index, StoredArray
from daskisdf.io.store.files import DamagedStoreError, replace_file


class Trajectory:
    """The first `frames` frames of `arrays`, checked against `checksums`, and those appended since.

    A variable's checksum runs over all its frames. It catches what a chunk's own cannot: a whole
    but older last chunk, as in a copy that was taken while the run went on.
    """

    def __init__(
        self, arrays: Mapping[str, StoredArray], frames: int, checksums: Mapping[str, int]
    ) -> None:
        self.frames = self._written = frames
        self.checksums = {name: checksums[name] if frames else 0 for name in arrays}
        self._arrays = dict(arrays)
        self._tails = {
            name: _checked_tail(array, self.checksums[name]) for name, array in self.arrays.items()
        }

    @property
    def arrays(self) -> dict[str, StoredArray]:
        return {
            name: replace(array, shape=(self.frames, *array.shape[1:]))
            for name, array in self._arrays.items()
        }

    @property
    def at_chunk_end(self) -> bool:
        """If so, `write` must come before the next `append`."""
        return any(self.frames % len(tail) == 0 for tail in self._tails.values())

    def append(self, frame: Mapping[str, Any]) -> None:
        for name, array in self._arrays.items():
            row = self.frames % array.chunks[0]
            if row == 0:
                self._tails[name] = array.blank_chunk()
            self._tails[name][row] = frame[name]
            raw = array.raw(self._tails[name][row])
            self.checksums[name] = extend_crc32c(self.checksums[name], raw)
        self.frames += 1

    def write(self, scratch: Path) -> None:
        if self._written == self.frames:
            return
        for name, array in self._arrays.items():
            pieces = array.encode(self._tails[name])
            replace_file(array.file(_chunk_of(array, self.frames - 1)), *pieces, scratch=scratch)
        self._written = self.frames


def _chunk_of(array: StoredArray, frame: int) -> Index:
    return (frame // array.chunks[0], *[0] * (len(array.shape) - 1))


def _checked_tail(array: StoredArray, expected: int) -> np.ndarray:
    """Read every chunk in turn, and return the last."""
    checksum, tail = 0, array.blank_chunk()
    for index in array.indices():
        block = array.read_chunk(index)
        checksum = extend_crc32c(checksum, array.raw(block))
        if index == _chunk_of(array, array.shape[0] - 1):
            tail[: len(block)] = block
    if checksum != expected:
        last = array.file(_chunk_of(array, array.shape[0] - 1))
        raise DamagedStoreError(f"{last}, or a chunk before it, does not hold the frames written.")
    return tail
