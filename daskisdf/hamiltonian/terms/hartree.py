"""The electrostatic energy of the electrons, on a neutralising background."""

import numpy as np

from daskisdf.basis.sphere import Sphere
from daskisdf.hamiltonian.terms.term import DensityTerm


def coulomb(sphere: Sphere) -> np.ndarray:
    """4 pi / G^2 for each stored number, and 0 at G = 0."""
    kinetic = sphere.kinetic
    return np.divide(2 * np.pi, kinetic, out=np.zeros_like(kinetic), where=kinetic > 0)


class Hartree(DensityTerm):
    name = "hartree"

    def __init__(self, sphere: Sphere) -> None:
        self._volume = sphere.volume
        self._coulomb = coulomb(sphere)

    def energy_and_potential(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        total = density.sum(axis=0)
        potential = self._coulomb * total
        return self._volume / 2 * float(potential @ total), potential
