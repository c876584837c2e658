"""The frames of a run as ASE atoms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator

from daskisdf.analysis.frames import block_length, cells, finite_values, held, last_cell
from daskisdf.io.system import atoms_of


def atoms_at(
    run: xr.Dataset, positions: np.ndarray | None = None, cell: np.ndarray | None = None
) -> Atoms:
    """The run's atoms at `positions` in `cell`, both in angstrom; by default in the last cell."""
    system = {name: run[name].values for name in ("numbers", "masses")}
    system["cell"] = last_cell(run) if cell is None else cell
    system["moments"] = np.asarray(run.get("moments", 0))
    system["fixed"], system["fixed_scaled"] = held(run)
    return atoms_of(system, np.zeros((run.sizes["atom"], 3)) if positions is None else positions)


def _with_electrons(atoms: Atoms, settings: Mapping[str, Any]) -> Atoms:
    """The atoms with the charge and held magnetization, in `info` and as ASE's sums over atoms."""
    if charge := settings.get("charge"):
        atoms.info |= {"program": "daskisdf", "charge": charge}
        atoms.set_initial_charges(np.full(len(atoms), charge / len(atoms)))
    if (total := settings.get("magnetization")) is not None:
        atoms.info |= {"program": "daskisdf", "magnetization": total}
        if total and not atoms.has("initial_magmoms"):
            atoms.set_initial_magnetic_moments(np.full(len(atoms), total / len(atoms)))
    return atoms


class Images(Sequence[Atoms]):
    """The frames as a sequence of copies of `template`, read one block at a time.

    With `inverted`, each lattice vector is replaced by its negative.
    """

    def __init__(self, run: xr.Dataset) -> None:
        self._run = run
        self._dynamics = run.attrs.get("kind") == "md"
        self.template = _with_electrons(atoms_at(run), run.attrs["settings"])
        if title := run.attrs.get("title"):
            self.template.info["title"] = title
        self.inverted = False
        self._length = block_length(run)
        self._start = -1
        self._block: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return self._run.sizes["step"]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            part = Images(self._run.isel(step=index))
            part.template, part.inverted = self.template, self.inverted
            return part
        index = range(len(self))[index]
        if (start := index - index % self._length) != self._start:
            self._block, self._start = self._read(start), start
        frame = {name: values[index - start] for name, values in self._block.items()}

        atoms = self.template.copy()
        atoms.cell = -frame["cells"] if self.inverted else frame["cells"]
        atoms.positions = frame["positions"]
        atoms.info["step"] = int(frame["step"])
        if self._dynamics:
            atoms.info["time_fs"] = float(frame["time"])
            momenta = frame["velocities"] / units.fs * atoms.get_masses()[:, None]
            atoms.set_momenta(momenta, apply_constraint=False)
        results = {
            "energy": float(frame.get("zero_smearing_energy", frame["potential_energy"])),
            "free_energy": float(frame["potential_energy"]),
            "forces": frame["forces"],
            "stress": frame.get("stress", np.nan),
            "dipole": frame.get("dipole", np.nan),
        }
        # Between the outer steps of multiple time steps the hybrid was never evaluated.
        if known := {name: value for name, value in results.items() if np.isfinite(value).all()}:
            atoms.calc = SinglePointCalculator(atoms, **known)
        return atoms

    def _read(self, start: int) -> dict[str, np.ndarray]:
        block = self._run.isel(step=slice(start, start + self._length))
        names = ["step", "time", "velocities", "forces", "stress", "dipole"]
        names += ["potential_energy", "zero_smearing_energy"]
        values = {name: block[name].values for name in names if name in block.variables}
        return values | {"positions": finite_values(block["positions"]), "cells": cells(block)}
