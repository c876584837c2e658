"""The Hartree energy, E = (volume / 2) sum_{G != 0} 4 pi |n(G)|^2 / G^2."""

import numpy as np

from daskisdf.basis.density import Density
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.hamiltonian.terms.term import DensityTerm


def coulomb(pw: PlaneWaves) -> np.ndarray:
    """4 pi / G^2 for each coefficient, and 0 at G = 0."""
    return np.divide(2 * np.pi, pw.kinetic, out=np.zeros(pw.size), where=pw.kinetic > 0)


class Hartree(DensityTerm):
    name = "hartree"

    def energy_and_potential(self, density: Density) -> tuple[float, np.ndarray]:
        pw, total = density.plane_waves, density.total
        potential = coulomb(pw) * total
        return pw.volume / 2 * float(potential @ total), potential

    def stress(self, density: Density) -> np.ndarray:
        pw = density.plane_waves
        terms = coulomb(pw) * density.total**2
        return pw.directional_sum(terms) - terms.sum() / 2 * np.eye(3)
