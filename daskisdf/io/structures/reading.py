"""Find a file's format, read it, give it its box and check it."""

import re
from collections.abc import Sequence
from importlib import import_module
from os import PathLike
from typing import Any

import numpy as np
from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.structures.assembly import Request
from daskisdf.io.structures.box import set_box
from daskisdf.io.structures.checks import check_atoms, check_count, check_values
from daskisdf.io.structures.lines import check_length, element_of
from daskisdf.io.text import excerpt, naming, read_text

MAX_TRAJECTORY_LINES = 5_000_000
MAX_LINE_LENGTH = 20_000
_HEAD = 2**20
# Formats with a free title line come first, so that no title can pass for another's keyword.
_READERS = {
    "POSCAR": "daskisdf.io.structures.poscar",
    "XYZ": "daskisdf.io.structures.xyz",
    "pw.x input": "daskisdf.io.espresso.structure",
    "CIF": "daskisdf.io.structures.cif",
    "XSF": "daskisdf.io.structures.xsf",
    "PDB": "daskisdf.io.structures.pdb",
}


def read_structure(
    path: str | PathLike[str],
    *,
    cell: Any = None,
    vacuum: float | str | None = None,
    frame: int | str | None = None,
    species: str | Sequence[str] | None = None,
) -> Atoms:
    """Read a POSCAR, CONTCAR, CIF, XYZ, extended XYZ, PDB, XSF or pw.x input, and check it.

    Velocities, fixed atoms, masses and initial moments are kept. `atoms.info["notes"]` lists
    the choices made in reading, and `atoms.info["format"]` names the format.

    Args:
        cell: The box in angstrom: 1, 3 or 9 numbers, or three lengths and three angles.
        vacuum: In place of `cell`, the empty space to leave on each side of a molecule or slab.
        frame: Which of many structures to take, counted from 0. The default is the last.
        species: The elements, for a file that has only counts or type numbers: "Ga As".

    Raises:
        InputError: If the file is unreadable or ambiguous, or the structure cannot be computed.
    """
    text = read_text(path)
    with naming(path):
        return parse_structure(text, cell=cell, vacuum=vacuum, frame=frame, species=species)


def parse_structure(
    text: str, *, cell: Any = None, vacuum: Any = None, frame: Any = None, species: Any = None
) -> Atoms:
    request = Request(_frame(frame), _species(species))
    name = format_of(text)
    if name is None:
        raise InputError(
            f"{'the format is not known' if text.strip() else 'the file is empty'}. These are "
            f"read: {', '.join(_READERS)}. Convert others with 'ase convert FILE out.extxyz'."
        )
    if request.species and name not in ("POSCAR", "XYZ"):
        raise InputError(f"a {name} file names its own elements. Leave species out.")
    check_length(text, MAX_TRAJECTORY_LINES)
    if re.search(rf"^[^\n]{{{MAX_LINE_LENGTH + 1}}}", text, re.M):
        raise InputError(f"a line is longer than the limit of {MAX_LINE_LENGTH} characters.")
    with np.errstate(all="ignore"):  # whatever overflows is refused by the checks
        atoms = import_module(_READERS[name]).read(text, request)
        check_values(atoms)
        set_box(atoms, cell, vacuum)
        check_atoms(atoms)
    atoms.info["format"] = name
    if not atoms.info["notes"]:
        del atoms.info["notes"]
    return atoms


def boxed(atoms: Atoms, cell: Any = None, vacuum: Any = None) -> Atoms:
    """A checked copy of `atoms`, periodic and in the box that was asked for."""
    copy = atoms.copy()
    copy.info["notes"] = []
    check_count(len(copy))
    check_values(copy)
    set_box(copy, cell, vacuum)
    check_atoms(copy)
    del copy.info["notes"]
    return copy


def format_of(text: str) -> str | None:
    head = text[:_HEAD]
    return next((name for name, at in _READERS.items() if import_module(at).recognises(head)), None)


def _frame(frame: Any) -> int | None:
    if frame is None:
        return None
    text = str(frame).strip().lower()
    text = {"first": "0", "last": "-1"}.get(text, text)
    if not re.fullmatch(r"[+-]?[0-9]{1,12}", text):
        raise InputError(
            f"frame must be a whole number, from 0 (-1 is the last), not {excerpt(text)}."
        )
    return int(text)


def _species(species: Any) -> tuple[str, ...]:
    if species is None:
        return ()
    text = " ".join(map(str, species)) if isinstance(species, list | tuple) else str(species)
    symbols = []
    for word in text.replace(",", " ").split():
        symbol = element_of(word)
        if symbol is None:
            raise InputError(f'species: {excerpt(word)} is not an element. Write it as "Ga As".')
        symbols.append(symbol)
    return tuple(symbols)
