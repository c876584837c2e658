"""The two kinds of term of the energy. Each is made for one cell and set of positions.

A stress is (1 / volume) dE / d(strain), a 3 x 3 tensor in Ha/bohr^3 with ASE's sign. The strain
keeps the fractional positions, the Miller indices and the electrons in each plane wave.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.density import Density
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.operator import Operator
from daskisdf.parallel.execution import evaluate


class DensityTerm(ABC):
    """A functional of the density."""

    name: ClassVar[str]

    @abstractmethod
    def energy_and_potential(self, density: Density) -> tuple[float, np.ndarray | float]:
        """The energy, and the coefficients of its derivative by each spin's density, in Ha."""

    def forces(self, density: Density) -> np.ndarray | float:
        """Minus the derivative by the positions at a fixed density, in Ha/bohr."""
        return 0.0

    @abstractmethod
    def stress(self, density: Density) -> np.ndarray: ...


class OrbitalTerm(ABC):
    """sum_n f_n <psi_n|O|psi_n>, for an operator O that does not depend on the electrons."""

    name: ClassVar[str]

    @abstractmethod
    def operator(self, basis: OrbitalBasis, single: bool) -> Operator:
        """O at one k-point, for orbitals in single or double precision."""

    def energy(self, psi: Wavefunctions) -> float:
        values = [self.operator(x.basis, psi.single).expectations(x.coefficients) for x in psi]
        return float(np.vdot(psi.electrons, evaluate(values)))

    def forces(self, psi: Wavefunctions) -> np.ndarray | float:
        """Minus the derivative by the positions at fixed orbitals, in Ha/bohr."""
        return 0.0

    @abstractmethod
    def stress(self, psi: Wavefunctions) -> np.ndarray:
        """Summed over the irreducible k-points, and not symmetrised."""


class IonicTerm(DensityTerm):
    """An energy of the atoms alone, with its forces and stress."""

    def __init__(self, energy: float, forces: np.ndarray, stress: np.ndarray) -> None:
        self._energy, self._forces, self._stress = energy, forces, stress

    def energy_and_potential(self, density: Density) -> tuple[float, float]:
        return self._energy, 0.0

    def forces(self, density: Density) -> np.ndarray:
        return self._forces

    def stress(self, density: Density) -> np.ndarray:
        return self._stress
