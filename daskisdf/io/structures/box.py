"""The box that the user gives to a structure: `cell` or `vacuum`."""

import re
from typing import Any

import numpy as np
from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.structures.assembly import cell_from_parameters
from daskisdf.io.structures.checks import check_cell
from daskisdf.io.text import excerpt, parse_number
from daskisdf.units import BOHR, parse_quantity

_GAP = 3.0  # angstrom: a layer this thick without atoms is vacuum, since no bond crosses it


def set_box(atoms: Atoms, cell: Any, vacuum: Any) -> None:
    """Apply the user's choice, and make the structure periodic in all directions."""
    if cell is not None and vacuum is not None:
        raise InputError("Give either cell or vacuum, not both.")
    notes = atoms.info["notes"]
    if cell is not None:
        if atoms.cell.rank == 3:
            _gather(atoms)
            notes.append("The given cell replaces the file's; distances between atoms are kept.")
        atoms.set_cell(_parse_cell(cell))
    elif vacuum is not None:
        _add_vacuum(atoms, parse_quantity(vacuum, "length", "vacuum") * BOHR)
        lengths = " x ".join(f"{length:.3f}" for length in atoms.cell.lengths())
        notes.append(f"With the vacuum, the box measures {lengths} angstrom.")
    elif atoms.cell.rank == 3 and not atoms.pbc.all():
        notes.append("The file's pbc is not followed: the setting boundary says what repeats.")
    atoms.set_pbc(True)


def _parse_cell(cell: Any) -> np.ndarray:
    advice = (
        "cell must be 1, 3 or 9 numbers, or three lengths and three angles, in angstrom or "
        f'with a unit at the end, such as "10 10 12" or "20 bohr"; got {excerpt(str(cell))}.'
    )
    try:
        text = cell if isinstance(cell, str) else " ".join(map(str, np.ravel(cell)))
    except ValueError:
        raise InputError(advice) from None
    if re.search(r"\d,\d+\s+\d", text):
        raise InputError(f"cell = {excerpt(text)} seems to have decimal commas. Use points.")
    words = re.sub(r"(?<=[\d.\s])[x\u00d7]|[,;\[\]()]", " ", text).split()
    unit = re.search(r"[^\d.]*$", words[-1][-20:] if words else "")[0]  # type: ignore[index]
    values = [parse_number(word) for word in " ".join(words).removesuffix(unit).split()]
    numbers = np.array([value for value in values if value is not None])
    if None in values or len(values) not in (1, 3, 6, 9):
        raise InputError(advice)
    scale = parse_quantity(f"1 {unit}", "length", "cell") * BOHR if unit else 1.0
    if len(numbers) == 9:
        return scale * numbers.reshape(3, 3)
    angles = list(numbers[3:]) or [90.0] * 3
    return cell_from_parameters(list(scale * np.resize(numbers[:3], 3)), angles)


def _add_vacuum(atoms: Atoms, vacuum: float) -> None:
    """Leave `vacuum` on each side, in the directions in which the structure ends."""
    if not vacuum > 0:
        raise InputError("vacuum must be a positive length, such as 5 (angstrom).")
    axes = _gather(atoms) if atoms.cell.rank == 3 else np.flatnonzero(~atoms.cell.mask()).tolist()
    if not axes:
        raise InputError(
            "vacuum is for molecules, wires and slabs, but this structure fills its cell. "
            "Leave vacuum out."
        )
    if len(axes) == 3:
        atoms.set_cell(np.zeros(3))
    check_cell(np.array(atoms.cell.complete()))
    atoms.center(vacuum=vacuum, axis=axes)


def _gather(atoms: Atoms) -> list[int]:
    """Join what the cell's faces cut apart, and return the axes along which there is vacuum."""
    cell = atoms.cell.array
    check_cell(cell)
    inverse = np.linalg.inv(cell)
    fractional = atoms.positions @ inverse
    axes = []
    for axis, height in enumerate(1 / np.linalg.norm(inverse, axis=0)):
        layers = np.sort(fractional[:, axis] % 1.0)
        gaps = np.diff(layers, append=layers[0] + 1)
        if not atoms.pbc[axis]:
            axes.append(axis)
        elif gaps.max() * height > _GAP:
            middle = layers[gaps.argmax()] + gaps.max() / 2
            shifts = np.floor(fractional[:, axis] - middle)
            atoms.positions -= np.outer(shifts - shifts[0], cell[axis])
            axes.append(axis)
    return axes
