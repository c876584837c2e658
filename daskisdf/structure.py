"""Atoms in a periodic cell, in atomic units. Private."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Structure:
    """Lattice vectors are the rows of `cell`. `moments` are each atom's initial N(up) - N(down)."""

    symbols: tuple[str, ...]
    cell: np.ndarray
    positions: np.ndarray
    moments: np.ndarray

    def __len__(self) -> int:
        return len(self.symbols)

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))

    @property
    def fractional(self) -> np.ndarray:
        return self.positions @ np.linalg.inv(self.cell)

    @property
    def species(self) -> dict[str, np.ndarray]:
        """The indices of each element's atoms."""
        symbols = np.array(self.symbols)
        return {symbol: np.flatnonzero(symbols == symbol) for symbol in sorted(set(self.symbols))}

    def strained(self, cell: np.ndarray) -> "Structure":
        """In another `cell`, at the same fractional positions."""
        if np.array_equal(cell, self.cell):
            return self
        return replace(self, cell=np.array(cell, dtype=float), positions=self.fractional @ cell)

    def moved_to(self, positions: np.ndarray) -> "Structure":
        return replace(self, positions=np.array(positions, dtype=float))


def largest_strain(before: np.ndarray, after: np.ndarray) -> float:
    """The largest relative change of any length between two cells."""
    return float(abs(np.linalg.svdvals(np.linalg.solve(before, after)) - 1).max())
