"""The symmetry of a cell without its atoms."""

import numpy as np

from daskisdf.basis.symmetry import Symmetry, space_group
from daskisdf.structure import Structure


def lattice_group(cell: np.ndarray) -> Symmetry:
    """The point group of the Bravais lattice of `cell`, in bohr."""
    return space_group(Structure(("X",), cell, np.zeros((1, 3)), np.zeros(1)))[1]
