"""From ASE's atoms to atomic units."""

import numpy as np
from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.structures import check_atoms
from daskisdf.structure import Structure
from daskisdf.units import BOHR


def structure_of(atoms: Atoms) -> Structure:
    check_atoms(atoms)
    moments = np.array(atoms.get_initial_magnetic_moments(), dtype=float)
    if moments.ndim != 1:
        raise InputError("Only collinear spin is supported. Give each atom one number as moment.")
    return Structure(
        symbols=tuple(atoms.get_chemical_symbols()),
        cell=atoms.cell.array / BOHR,
        positions=atoms.positions / BOHR,
        moments=moments,
    )
