"""Structure files, told apart by their content."""

from daskisdf.io.structures.checks import check_atoms, min_distance
from daskisdf.io.structures.reading import read_structure

__all__ = ["check_atoms", "min_distance", "read_structure"]
