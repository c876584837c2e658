"""The variables of a store: their dimensions, types and units."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
        sizes = {"step": 0, "atom": atoms, "xyz": 3, "vector": 3, "voigt": 6}
        shape = tuple(sizes[dim] for dim in self.dims)
        frames = VECTOR_FRAMES if len(self.dims) > 1 else _SCALAR_FRAMES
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
    "cell": Variable(("vector", "xyz"), "angstrom", "lattice vectors as given"),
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
_OPTIONAL: Mapping[str, Variable] = {
    "cells": Variable(("step", "vector", "xyz"), "angstrom", "lattice vectors"),
    "stress": Variable(("step", "voigt"), "eV/angstrom^3", "stress xx, yy, zz, yz, xz, xy"),
    "pressure": Variable(_STEP, "GPa", "pressure, with that of the atoms' motion"),
    "dipole": Variable(("step", "xyz"), "e angstrom", "dipole of the cell, unwrapped"),
}


def frame_variables(
    kind: str, settings: Mapping[str, Any], parameters: Mapping[str, Any]
) -> dict[str, Variable]:
    """The variables along `step` of a new store, from its job's user values."""
    moving = parameters.get("relax_cell") or parameters.get("ensemble") == "npt"
    stress = moving or settings.get("stress")
    wanted = {
        "cells": moving,
        "stress": stress,
        "pressure": stress and kind == "md",
        "dipole": parameters.get("dipole"),
    }
    return {**FRAMES[kind], **{name: each for name, each in _OPTIONAL.items() if wanted[name]}}
