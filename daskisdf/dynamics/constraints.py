"""The directions in which atoms may move."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Freedom:
    """The free directions: `projectors[i]`, of shape (3, 3), projects on those of atom i.

    `translation` projects on those open to all atoms at once. Along them the total momentum is
    conserved, so it is held at zero and is no degree of freedom.
    """

    projectors: np.ndarray
    translation: np.ndarray

    @classmethod
    def of(cls, cell: np.ndarray, fixed: np.ndarray, fixed_scaled: np.ndarray) -> Self:
        """From the Cartesian and the fractional coordinates that are held, each (atoms, 3)."""
        reciprocal = np.linalg.inv(cell).T
        normals = np.vstack([np.eye(3), reciprocal / np.linalg.norm(reciprocal, axis=1)[:, None]])
        held = np.hstack([fixed, fixed_scaled]).astype(bool)
        patterns, which = np.unique(held, axis=0, return_inverse=True)
        projectors = np.array([_across(normals[pattern]) for pattern in patterns])
        return cls(projectors[which.ravel()], _across(normals[held.any(axis=0)]))

    @property
    def degrees(self) -> int:
        return round(np.trace(self.projectors.sum(axis=0) - self.translation))

    @property
    def immobile(self) -> np.ndarray:
        """Shape (atoms, 3): true for the Cartesian axes along which an atom cannot move at all."""
        return np.einsum("aii->ai", self.projectors) == 0

    def project(self, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("aij,aj->ai", self.projectors, vectors)

    def without_drift(self, velocities: np.ndarray, masses: np.ndarray) -> np.ndarray:
        allowed = self.project(velocities)
        return allowed - (masses @ allowed / masses.sum()) @ self.translation


def _across(normals: np.ndarray) -> np.ndarray:
    """The projector on what is perpendicular to all `normals`, with its zeros exact."""
    weights, directions = np.linalg.eigh(normals.T @ normals)
    free = directions[:, weights < _ROUNDING]
    free[np.abs(free) < _ROUNDING] = 0
    return free @ free.T
