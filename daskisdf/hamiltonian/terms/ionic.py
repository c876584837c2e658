"""The terms that depend on the atoms alone."""

import numpy as np

from daskisdf.hamiltonian.terms.dispersion import d2
from daskisdf.hamiltonian.terms.ewald import ewald
from daskisdf.hamiltonian.terms.term import DensityTerm
from daskisdf.structure import Structure


class _Ionic(DensityTerm):
    def __init__(self, energy: float, forces: np.ndarray) -> None:
        self._energy, self._forces = energy, forces

    def energy_and_potential(self, density: np.ndarray) -> tuple[float, float]:
        return self._energy, 0.0

    def forces(self, density: np.ndarray) -> np.ndarray:
        return self._forces


class Ewald(_Ionic):
    name = "ewald"

    def __init__(self, structure: Structure, charges: np.ndarray) -> None:
        super().__init__(*ewald(structure, charges))


class Dispersion(_Ionic):
    name = "dispersion"

    def __init__(self, structure: Structure, scale: float) -> None:
        super().__init__(*d2(structure, scale))
