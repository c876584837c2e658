"""Write frames in ASE's formats with all that each can hold, and find what it cannot."""

import io
import re
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import xarray as xr
from ase import Atoms
from ase.data import chemical_symbols
from ase.io.formats import open_with_compression

from daskisdf.analysis.frames import freedom
from daskisdf.analysis.images import Images
from daskisdf.io.espresso.writing import write_input
from daskisdf.io.structures import read_structure
from daskisdf.io.system import constraints_of

_RESULTS = ("cell", "energies", "forces", "stress", "dipole")
_TOTALS = ("charge", "magnetization")
# What a format holds, although its reader does not put it where `_contents` looks.
_NOT_READ_BACK = {
    "espresso-in": ("initial moments", *_TOTALS),
    "gaussian-in": ("masses", "charge"),
    **dict.fromkeys(["db", "json"], ("charge",)),
}


def write_frames(run: xr.Dataset, path: Path, format: str) -> list[str]:
    """Write the frames of `run`, and return notes on what the format loses."""
    images = Images(run)
    template, projectors = images.template, freedom(run).projectors
    if format == "vasp":  # selective dynamics holds fractional coordinates, and no others
        reciprocal = np.array(template.cell.reciprocal())
        held = np.abs(reciprocal @ projectors).max(axis=2) < 1e-9
        template.set_constraint(list(constraints_of(np.zeros_like(held), held)))
    elif format == "espresso-in":  # it has a keyword for the magnetization
        template.set_initial_magnetic_moments(run["moments"].values)
    back = _read_back(run, images[0], path.name, format)
    if back is not None and template.cell.handedness * back.cell.handedness < 0:
        # Lengths and angles alone would give the mirror image. These vectors span the same lattice.
        images.inverted = True
    notes = _write(run, images, path, format)

    ours = _contents(images[0])
    if back is None:
        if unsure := [name for name in ours if name not in _RESULTS]:
            unsure += ["constraints"] * bool(template.constraints)
            notes.append(f"ASE cannot read this format back. See if it holds: {', '.join(unsure)}.")
        return notes
    theirs = _contents(back) | {name: ours.get(name, 0) for name in _NOT_READ_BACK.get(format, ())}
    lost = [name for name in ours if not np.allclose(theirs.get(name, np.nan), ours[name], 1e-4)]
    if back.get_number_of_degrees_of_freedom() > np.einsum("aii", projectors).sum() + 0.5:
        lost.append("some of the constraints" if back.constraints else "constraints")
    named = [f"{x} ({ours[x]:g})" if x in _TOTALS else x for x in lost]
    if lost:
        notes.append(f"This format drops: {', '.join(named)}. The format traj keeps everything.")
    return notes


def _write(run: xr.Dataset, images: Sequence[Atoms], path: Path, format: str) -> list[str]:
    if format == "espresso-in":
        return write_input(path, images[0], run.attrs)
    if format == "lammps-data":
        _write_lammps(path, images[0])
    elif format == "vasp-xdatcar" and "cells" in run.variables:
        _write_moving_xdatcar(path, images)
    else:
        options: dict[str, Any] = {"write_velocities": True} if format == "aims" else {}
        ase.io.write(str(path), images, format=format, parallel=False, **options)
    return []


def _write_moving_xdatcar(path: Path, images: Sequence[Atoms]) -> None:
    """Give each frame its header, as VASP does. ASE 3.27 would put all in the first cell."""
    with open_with_compression(str(path), "w") as file:
        for number, atoms in enumerate(images, 1):
            ase.io.write(text := io.StringIO(), [atoms], "vasp-xdatcar", False)
            file.write(re.sub(r"(?<=configuration=) *1", f"{number:6d}", text.getvalue()))


def _write_lammps(path: Path, atoms: Atoms) -> None:
    """Give each isotope an atom type. ASE gives one to each element, so others stand in."""
    kinds = list(zip(atoms.symbols, atoms.get_masses(), strict=True))
    types = sorted(set(kinds))
    disguised, text = atoms.copy(), io.StringIO()
    disguised.set_masses(atoms.get_masses())
    disguised.numbers = np.array([types.index(kind) + 1 for kind in kinds])
    order = chemical_symbols[1 : len(types) + 1]
    ase.io.write(
        text, disguised, "lammps-data", False, specorder=order, masses=True, velocities=True
    )
    with open_with_compression(str(path), "w") as file:
        named = r"(?m)^(\d+)( +\S+ # )\w+$"
        file.write(re.sub(named, lambda m: m[1] + m[2] + types[int(m[1]) - 1][0], text.getvalue()))


def _read_back(run: xr.Dataset, atoms: Atoms, name: str, format: str) -> Atoms | None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "frame" + Path(name).suffix)
        try:
            _write(run, [atoms], path, format)
            if format == "espresso-in":
                return read_structure(path)
            back: Any = ase.io.read(path, -1, format=format)
            back.get_number_of_degrees_of_freedom()  # a bundle's constraints come back unusable
        except Exception:  # pictures and many inputs have no reader
            return None
    return back


def _contents(atoms: Atoms) -> dict[str, Any]:
    """What the atoms hold beyond elements and positions, in a form that no reordering changes."""
    results = atoms.calc.results if atoms.calc else {}
    moments, masses = atoms.get_initial_magnetic_moments(), atoms.get_masses()
    held = {
        "cell": atoms.cell.rank == 3,
        "energies": "energy" in results or "free_energy" in results,
        "forces": "forces" in results,
        "stress": "stress" in results,
        "dipole": "dipole" in results,
        "velocities": atoms.get_velocities().any(),
        "masses": np.sort(masses),
        "initial moments": np.sort(moments.ravel()),
    }
    if np.allclose(masses, Atoms(atoms.numbers).get_masses(), 1e-4):
        del held["masses"]
    totals = {name: atoms.info[name] for name in _TOTALS if name in atoms.info}
    return {name: value for name, value in held.items() if np.any(value)} | totals
