"""The variables of format 1: their dimensions, types and units."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daskisdf.io.store.arrays import StoredArray

# 100,000 frames take 98 files for each vector and 7 for each scalar. An append rewrites only
# the last of them.
VECTOR_FRAMES = 1024
_SCALAR_FRAMES = 16384


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    units: str
    long_name: str
    dtype: str = "float64"

    def stored(self, folder: Path, atoms: int) -> StoredArray:
        """The array of this variable in a store that has no frame yet."""
        sizes = {"step": 0, "atom": atoms, "xyz": 3, "vector": 3}
        shape = tuple(sizes[dim] for dim in self.dims)
        frames = VECTOR_FRAMES if "atom" in self.dims else _SCALAR_FRAMES
        return StoredArray(
            folder,
            shape,
            chunks=tuple(size or frames for size in shape),
            dtype=np.dtype(self.dtype),
            dims=self.dims,
            attributes={"units": self.units, "long_name": self.long_name},
            compressed=True,
        )


_STEP = ("step",)
_VECTORS = ("step", "atom", "xyz")

SYSTEM: Mapping[str, Variable] = {
    "numbers": Variable(("atom",), "1", "atomic number", "int64"),
    "masses": Variable(("atom",), "u", "mass"),
    "moments": Variable(("atom",), "bohr_magneton", "initial magnetic moment"),
    "cell": Variable(("vector", "xyz"), "angstrom", "lattice vectors"),
    "fixed": Variable(("atom", "xyz"), "1", "held along a Cartesian axis", "bool"),
    "fixed_scaled": Variable(("atom", "vector"), "1", "held in a fractional coordinate", "bool"),
    "input_positions": Variable(("atom", "xyz"), "angstrom", "positions as given"),
    "input_velocities": Variable(("atom", "xyz"), "angstrom/fs", "velocities as given"),
}
_STATIC: Mapping[str, Variable] = {
    "step": Variable(_STEP, "1", "step", "int64"),
    "positions": Variable(_VECTORS, "angstrom", "unwrapped positions"),
    "forces": Variable(_VECTORS, "eV/angstrom", "forces"),
    "potential_energy": Variable(_STEP, "eV", "potential energy"),
    "zero_smearing_energy": Variable(_STEP, "eV", "energy at zero smearing"),
    "fit_error": Variable(_STEP, "eV/atom", "fit error of the exchange energy"),
    "exchange_builds": Variable(_STEP, "1", "exchange builds", "int64"),
}
FRAMES: Mapping[str, Mapping[str, Variable]] = {
    "scf": _STATIC,
    "relax": _STATIC,
    "md": {
        **_STATIC,
        "time": Variable(_STEP, "fs", "time"),
        "velocities": Variable(_VECTORS, "angstrom/fs", "velocities"),
        "kinetic_energy": Variable(_STEP, "eV", "kinetic energy"),
        "conserved_energy": Variable(_STEP, "eV", "conserved energy"),
        "temperature": Variable(_STEP, "K", "temperature"),
    },
}
