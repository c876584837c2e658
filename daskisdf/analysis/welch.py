"""Spectra by Welch's method: Hann-windowed segments that overlap by at least half."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import constants, fft

LIGHT = constants.c * 1e-13  # cm/fs
PADDING = 4  # points per resolved frequency, so that peaks are drawn at their height
LEAST_FRAMES = 8


@dataclass(frozen=True)
class Welch:
    """The segments of `frames` that lie `interval` fs apart, for a `resolution` in 1/cm.

    SciPy's own needs the whole series in memory, and drops the frames after the last segment.
    """

    frames: int
    interval: float
    resolution: float

    @cached_property
    def length(self) -> int:
        wanted = np.ceil(1 / (LIGHT * self.interval * self.resolution))
        return int(min(max(wanted, LEAST_FRAMES), self.frames))

    @cached_property
    def count(self) -> int:
        return 1 + int(np.ceil(2 * (self.frames - self.length) / self.length))

    @cached_property
    def size(self) -> int:
        return 2 * fft.next_fast_len(PADDING * self.length // 2, real=True)

    @property
    def wavenumbers(self) -> np.ndarray:
        return fft.rfftfreq(self.size, LIGHT * self.interval)

    @property
    def attributes(self) -> dict[str, object]:
        return {"resolution": 1 / (LIGHT * self.interval * self.length), "segments": self.count}

    def segments(self) -> Iterator[slice]:
        starts = np.linspace(0, self.frames - self.length, self.count).round().astype(int)
        return (slice(start, start + self.length) for start in starts)

    def power(self, vectors: np.ndarray) -> np.ndarray:
        """One segment's share of the spectrum of `vectors` (frame, ..., xyz), per 1/cm.

        The sum of all shares integrates over wavenumber to the vectors' mean square.
        """
        window = np.sin(np.pi * (np.arange(self.length) + 0.5) / self.length) ** 2
        amplitudes = fft.rfft((vectors.T * window).T, self.size, axis=0)
        scale = 2 * LIGHT * self.interval / (self.count * (window**2).sum())
        return scale * (np.abs(amplitudes) ** 2).sum(axis=-1)
