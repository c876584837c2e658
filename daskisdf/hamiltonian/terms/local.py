"""The local part of the pseudopotentials, with its finite G = 0 term."""

import numpy as np

from daskisdf.basis.atomic import AtomicSum
from daskisdf.hamiltonian.terms.term import DensityTerm
from daskisdf.structure import Structure


class LocalPseudopotential(DensityTerm):
    name = "local"

    def __init__(self, structure: Structure, potentials: AtomicSum) -> None:
        self._structure = structure
        self._potentials = potentials
        self._potential = potentials.at(structure)

    def energy_and_potential(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        energy = self._structure.volume * float(self._potential @ density.sum(axis=0))
        return energy, self._potential

    def forces(self, density: np.ndarray) -> np.ndarray:
        return self._potentials.forces(self._structure, density.sum(axis=0))
