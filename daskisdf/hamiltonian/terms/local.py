"""The local pseudopotential, E = sum_I integral n(r) v_I(r - R_I) dr.

At G = 0 it keeps the finite part of v_I; the rest cancels against the Hartree and Ewald energies.
"""

import numpy as np

from daskisdf.basis.atomic import AtomicSum
from daskisdf.basis.density import Density
from daskisdf.hamiltonian.terms.term import DensityTerm
from daskisdf.structure import Structure


class LocalPseudopotential(DensityTerm):
    name = "local"

    def __init__(self, structure: Structure, potentials: AtomicSum) -> None:
        self._structure = structure
        self._potentials = potentials
        self._potential = potentials.at(structure)

    def energy_and_potential(self, density: Density) -> tuple[float, np.ndarray]:
        energy = self._structure.volume * float(self._potential @ density.total)
        return energy, self._potential

    def forces(self, density: Density) -> np.ndarray:
        return self._potentials.forces(self._structure, density.total)

    def stress(self, density: Density) -> np.ndarray:
        dilution = self._potential @ density.total * np.eye(3)
        return self._potentials.stress(self._structure, density.total) - dilution
