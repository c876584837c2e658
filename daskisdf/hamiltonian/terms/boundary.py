"""An open boundary, E = (volume / 2) sum_G w(G) |n(G) - n_ions(G)|^2.

w is the truncated Coulomb kernel less the periodic one, so this term takes the images out of the
Hartree, local and Ewald energies at once, and puts the potential's zero in the vacuum. It is exact
while no two charges are further apart than half the box.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from daskisdf.basis.atomic import AtomicSum
from daskisdf.basis.density import Density
from daskisdf.basis.grid import reciprocal
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.truncation import WignerSeitz, slab_correction
from daskisdf.hamiltonian.terms.term import DensityTerm
from daskisdf.structure import Structure


@dataclass(frozen=True)
class BoundaryOptions:
    # The ions are points, so a Gaussian rounds off the kink of w at the cut. It falls to
    # exp(-decay) at the density's cutoff, or at `highest` in 1/bohr: it is then far sharper than
    # any density's tail. Both are as in pw.x.
    decay: float = 15.0
    highest: float = 13.0
    strain: float = 1e-5  # of the central differences of w


BOUNDARY = BoundaryOptions()


class OpenCoulomb:
    """What the term keeps while the atoms move: w as `kernel`, and the `ions` as point charges."""

    def __init__(self, pw: PlaneWaves, valences: Mapping[str, float], slab: bool) -> None:
        self._pw, self._slab = pw, slab
        charges = {symbol: partial(np.full_like, fill_value=z) for symbol, z in valences.items()}
        self.ions, self.kernel = AtomicSum(pw, charges), self.kernel_in(pw.cell)

    def kernel_in(self, cell: np.ndarray) -> np.ndarray:
        """w for each coefficient, at the same Miller indices in `cell`."""
        pw = self._pw
        highest = min(math.sqrt(2 * pw.cutoff), BOUNDARY.highest)
        omega = highest / (2 * math.sqrt(BOUNDARY.decay))
        if self._slab:
            values = slab_correction(cell, pw.miller)
        else:
            region = WignerSeitz(cell, pw.unstrained_cell, highest)
            values = region.look_up(region.correction(omega), pw.miller.T)
        squares = np.square(pw.miller @ reciprocal(cell)).sum(axis=1)
        # Within the cut w has a constant Laplacian, so the Gaussian only lowers it by a constant.
        smooth = values * np.exp(-squares / (4 * omega**2)) + (squares == 0) * np.pi / omega**2
        return pw.per_coefficient(smooth)


class OpenBoundary(DensityTerm):
    name = "boundary"

    def __init__(self, structure: Structure, coulomb: OpenCoulomb) -> None:
        self._structure, self._coulomb = structure, coulomb
        self._ions = coulomb.ions.at(structure)

    def energy_and_potential(self, density: Density) -> tuple[float, np.ndarray]:
        charge = density.total - self._ions
        potential = self._coulomb.kernel * charge
        return self._structure.volume / 2 * float(potential @ charge), potential

    def forces(self, density: Density) -> np.ndarray:
        return -self._coulomb.ions.forces(self._structure, self.energy_and_potential(density)[1])

    def stress(self, density: Density) -> np.ndarray:
        squares, cell = (density.total - self._ions) ** 2 / 2, self._structure.cell
        stress = -(self._coulomb.kernel @ squares) * np.eye(3)
        for i, j in zip(*np.triu_indices(3), strict=True):
            strain = np.zeros((3, 3))
            strain[i, j] = BOUNDARY.strain
            more, less = (self._coulomb.kernel_in(cell + cell @ x) for x in (strain, -strain))
            stress[i, j] += (more - less) @ squares / (2 * BOUNDARY.strain)
            stress[j, i] = stress[i, j]
        return stress
