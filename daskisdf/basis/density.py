"""The electron density."""

from dataclasses import dataclass

import numpy as np

from daskisdf.basis.atomic import AtomicSum
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.structure import Structure

# Where the free atoms have less than this, in electrons per bohr^3, space belongs to no atom.
_VACUUM = 1e-5


@dataclass(frozen=True, eq=False)
class Density:
    """Valence electrons per bohr^3. `coefficients` has a row per spin, or one for both."""

    plane_waves: PlaneWaves
    coefficients: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """The coefficients of the sum over spins."""
        return self.coefficients.sum(axis=0)

    def on_grid(self) -> np.ndarray:
        """The values, by spin and the three axes of the grid."""
        return self.plane_waves.to_grid(self.coefficients).reshape(-1, *self.plane_waves.shape)

    def integral(self, potential: np.ndarray) -> float:
        """The integral of the density times a potential with coefficients of its shape, in Ha."""
        return self.plane_waves.volume * float(np.vdot(potential, self.coefficients))

    def moments(self, structure: Structure, free_atoms: AtomicSum) -> tuple[float, np.ndarray]:
        """The integral of |up - down|, and each atom's Hirshfeld share of up - down."""
        if len(self.coefficients) == 1:
            return 0.0, np.zeros(len(structure))
        pw, (up, down) = self.plane_waves, self.coefficients
        magnetization, free = pw.to_grid(np.array([up - down, free_atoms.at(structure)]))
        shares = pw.from_grid((magnetization * free / (free**2 + _VACUUM**2))[None])[0]
        return pw.volume * float(abs(magnetization).mean()), free_atoms.integrals(structure, shares)
