"""Forces as tensions between neighbouring atoms, so that they turn with a molecule.

A hybrid pulls on each bond by up to 1 eV/angstrom more than its semilocal parent does. Held fixed
in space, that pull would make a molecule unstable against rotation.
"""

from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.neighborlist import primitive_neighbor_list
from scipy import sparse
from scipy.sparse.linalg import lsqr

from daskisdf.dynamics.constraints import Freedom
from daskisdf.structure import Structure
from daskisdf.units import BOHR


@dataclass(frozen=True)
class BondOptions:
    reach: float = 3.2  # bohr beyond a covalent bond, which takes in the far ends of an angle
    decay: float = 2.0  # bohr, over which a longer pair is given less of the force
    damping: float = 0.03  # keeps the tensions finite where three atoms are nearly in line


BONDS = BondOptions()


class Tensions:
    """The tensions that best give the free `forces` at `structure`, in atomic units."""

    def __init__(self, structure: Structure, forces: np.ndarray, freedom: Freedom) -> None:
        radii = covalent_radii[[atomic_numbers[x] for x in structure.symbols]] / BOHR
        first, second, vectors = primitive_neighbor_list(
            "ijD", [True] * 3, structure.cell, structure.positions, radii + BONDS.reach / 2
        )
        once = first < second
        first, second, self._vectors = first[once], second[once], vectors[once]
        atoms = sparse.eye_array(len(structure), format="csr")
        self._differences = atoms[second] - atoms[first]
        self._lengths = np.linalg.norm(self._vectors, axis=1)
        self._directions = self._vectors / self._lengths[:, None]

        weights = np.exp((radii[first] + radii[second] - self._lengths) / BONDS.decay)
        pulls = self._directions * weights[:, None]
        # Its rows are the x of every atom, then the y and the z.
        matrix = sparse.vstack([self._differences.T * pulls[:, axis] for axis in range(3)])
        free = sparse.block_array(
            [[sparse.diags_array(x) for x in row] for row in freedom.projectors.transpose(1, 2, 0)]
        )
        fitted = lsqr(free @ matrix, -forces.T.ravel(), BONDS.damping)[0] if once.any() else weights
        self._tensions = weights * fitted

    def beyond_first_order(self, move: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy and forces that the turning of the bonds adds, after the atoms' `move`."""
        vectors = self._vectors + self._differences @ move
        lengths = np.linalg.norm(vectors, axis=1)
        energy = self._tensions @ (lengths - np.einsum("pi,pi->p", vectors, self._directions))
        turns = vectors / lengths[:, None] - self._directions
        return float(energy), -self._differences.T @ (self._tensions[:, None] * turns)
