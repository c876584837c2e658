"""The structures and settings that are measured. Whatever is not set here is at its default."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk

DATA = Path(__file__).parent / "data"


@dataclass(frozen=True)
class Case:
    """`DaskISDF(**case.settings)` on `case.atoms()` is the calculation."""

    atoms: Callable[[], Atoms]
    ecut: float
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def settings(self) -> dict[str, Any]:
        return {"xc": "HSE06", "ecut": f"{self.ecut:g} Ha", **self.extra}

    def flags(self) -> list[str]:
        words = []
        for name, value in self.settings.items():
            values = value if isinstance(value, tuple) else (value,)
            words += [f"--{name.replace('_', '-')}", *map(str, values)]
        return words


def silicon(repeat: int | tuple[int, int, int], rattle: float = 0.05, seed: int = 7) -> Atoms:
    """Cubes of 8 atoms, moved from their sites by `rattle` angstrom along each axis (RMS)."""
    atoms = bulk("Si", "diamond", a=5.43, cubic=True).repeat(repeat)
    atoms.positions += np.random.default_rng(seed).normal(0, rattle, (len(atoms), 3))
    return atoms


def primitive_silicon(displaced: bool) -> Atoms:
    atoms = bulk("Si", "diamond", a=5.43)
    if displaced:
        atoms.positions[1] += (0.05, -0.03, 0.02)
    return atoms


def alloy() -> Atoms:
    """32 atoms of fcc aluminium, 4 of them replaced by silicon, rattled by 0.08 angstrom."""
    atoms, rng = bulk("Al", "fcc", a=4.05, cubic=True).repeat(2), np.random.default_rng(7)
    atoms.symbols[rng.choice(len(atoms), 4, replace=False)] = "Si"
    atoms.positions += rng.normal(0, 0.08, (len(atoms), 3))
    return atoms


def water(molecules: int) -> Atoms:
    """A frame of the liquid, made by `make_water.py`."""
    return ase.io.read(DATA / f"water{molecules}.extxyz")


_MESH = {"kpts": (4, 4, 4)}

CASES = {
    "si8": Case(partial(silicon, 1, 0.03, seed=1), 10, {"bands": 20}),
    "si64": Case(partial(silicon, 2), 10),
    "si64-complex": Case(partial(silicon, 2), 10, {"orbitals": "complex"}),
    "si216": Case(partial(silicon, 3), 10),
    "si512": Case(partial(silicon, 4), 10),
    "si800": Case(partial(silicon, (4, 5, 5)), 10),
    "si1000": Case(partial(silicon, 5), 10),
    "si2744": Case(partial(silicon, 7), 10),
    "water8": Case(partial(water, 8), 30),
    "water32": Case(partial(water, 32), 30),
    "alloy": Case(alloy, 10, {"smearing": "fermi-dirac", "smearing_width": "0.01 Ha"}),
    "si2-mesh": Case(partial(primitive_silicon, displaced=True), 12, _MESH),
    "si2-mesh-symmetric": Case(partial(primitive_silicon, displaced=False), 12, _MESH),
}
