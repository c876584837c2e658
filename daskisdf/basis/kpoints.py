"""Regular meshes of k-points, halved by time reversal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskisdf.basis.grid import Shape


@dataclass(frozen=True)
class KPoints:
    """A Monkhorst-Pack mesh. `shift` is 1 along the axes moved off Gamma by half a step."""

    shape: Shape = (1, 1, 1)
    shift: Shape = (0, 0, 0)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_gamma(self) -> bool:
        return self.size == 1 and not any(self.shift)

    @cached_property
    def _opposites(self) -> np.ndarray:
        """For each point of the whole mesh, the index of -k."""
        steps = np.indices(self.shape).reshape(3, -1)
        opposite = -steps - np.array(self.shift)[:, None]
        return np.ravel_multi_index(tuple(opposite), self.shape, mode="wrap")

    @cached_property
    def _kept(self) -> np.ndarray:
        return np.flatnonzero(np.arange(self.size) <= self._opposites)

    @cached_property
    def kpoints(self) -> np.ndarray:
        """One of each pair k and -k, in fractions of the reciprocal vectors within [-1/2, 1/2)."""
        steps = np.stack(np.unravel_index(self._kept, self.shape), axis=1)
        fractions = (steps + np.array(self.shift) / 2) / self.shape
        return fractions - (fractions >= 0.5)

    @cached_property
    def paired(self) -> np.ndarray:
        """Whether each k-point stands for -k too."""
        return self._opposites[self._kept] != self._kept

    @property
    def weights(self) -> np.ndarray:
        return (1 + self.paired) / self.size
