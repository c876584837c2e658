"""The next step of one of ASE's optimisers, from the points that it has been through."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, optimize
from ase.calculators.singlepoint import SinglePointCalculator

from daskisdf.units import BOHR, HARTREE

_OPTIMIZERS = {"bfgs": optimize.BFGS, "lbfgs": optimize.LBFGS, "fire": optimize.FIRE}
LONGEST_STEP = 0.2 / BOHR  # ASE's own limit


@dataclass(frozen=True, eq=False)
class Point:
    """Coordinates in bohr, the free forces on them in Ha/bohr, and the energy in Ha."""

    coordinates: np.ndarray
    forces: np.ndarray
    energy: float

    def is_at(self, coordinates: np.ndarray) -> bool:
        return np.array_equal(self.coordinates, coordinates)


def saved_path(path: Sequence[Point]) -> dict[str, Any]:
    return {
        "positions": np.array([each.coordinates for each in path]),
        "forces": np.array([each.forces for each in path]),
        "energies": np.array([each.energy for each in path]),
    }


def loaded_path(saved: Mapping[str, Any]) -> list[Point]:
    """Stores of formats 1 and 2 have no energies."""
    positions = saved.get("positions", [])
    energies = saved.get("energies", np.full(len(positions), np.nan))
    return list(map(Point, positions, saved.get("forces", []), energies))


class Search:
    """An optimiser that follows a growing path.

    A checkpoint holds the path, and a new optimiser is shown all of it. That rebuilds its state
    exactly, and depends on nothing private to a release of ASE. It also lets the Hessian outlive a
    change of the surface: the new optimiser is shown the forces as they would have been.
    """

    def __init__(self, optimizer: str, rows: int, stiffness: float | None = None) -> None:
        """`stiffness`, in Ha/bohr^2, replaces the first guess of a quasi-Newton Hessian."""
        guess = (
            {"alpha": stiffness * HARTREE / BOHR**2} if stiffness and optimizer != "fire" else {}
        )
        self._trial = Atoms(positions=np.zeros((rows, 3)))
        self._optimizer = _OPTIMIZERS[optimizer](self._trial, logfile=None, **guess)
        self._shown = 0

    def step(self, path: Sequence[Point]) -> np.ndarray:
        """The move from the last point of `path`."""
        for point in path[self._shown :]:
            self._trial.positions = point.coordinates * BOHR
            forces = point.forces * (HARTREE / BOHR)
            self._trial.calc = SinglePointCalculator(self._trial, forces=forces)
            self._optimizer.step()
        self._shown = len(path)
        return self._trial.positions / BOHR - path[-1].coordinates
