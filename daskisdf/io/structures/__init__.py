"""Structure files."""

from os import PathLike
from typing import Any

from ase import Atoms

from daskisdf.io.structures.checks import check_atoms, min_distance

__all__ = ["check_atoms", "min_distance", "read_structure"]


def read_structure(
    path: str | PathLike[str],
    *,
    cell: Any = None,
    vacuum: Any = None,
    frame: Any = None,
    species: Any = None,
) -> Atoms:
    """Read and check an extended XYZ file."""
    import ase.io

    atoms = ase.io.read(path, index=-1 if frame is None else frame, format="extxyz")
    assert isinstance(atoms, Atoms)
    if cell is not None:
        atoms.set_cell(cell)
    if vacuum is not None:
        atoms.center(vacuum=vacuum)
    atoms.pbc = True
    check_atoms(atoms)
    return atoms
