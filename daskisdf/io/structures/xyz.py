"""XYZ and extended XYZ."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from ase import Atoms
from ase.units import fs

from daskisdf.errors import InputError
from daskisdf.io.structures.assembly import Request, assemble, fix
from daskisdf.io.structures.checks import check_count
from daskisdf.io.structures.lines import Line, element_of, filled, lines_of, whole_number
from daskisdf.io.text import parse_number

_PAIR = re.compile(
    r"""(?<![^\s,;])"?(\w+)"?\s*=\s*("(?:[^"\\]|\\.)*"|'[^']*'|\{[^{}]*\}|\[[^=]*\]|\S*)"""
)
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
SMALLEST_MOMENT = 0.05  # computed moments below this are noise, and must not turn spin on


def recognises(head: str) -> bool:
    first = next(filled(lines_of(head)), None)
    return first is not None and _count(first) is not None


def read(text: str, request: Request) -> Atoms:
    comment, rows, notes = _select(text, request)
    keys = {key.lower(): value.strip("\"'") for key, value in _PAIR.findall(comment.text)}
    if "lattice" not in keys and re.search(r"\bbohrs?\b|\{atomic_unit\}", comment.text, re.I):
        raise comment.error(
            "the comment speaks of atomic units, but XYZ positions are in angstrom; "
            "convert them, or delete the word"
        )
    table = _Table(rows, _columns(comment, keys.get("properties")))
    if "properties" in keys:
        table.check_width()
    labels = table.words(table.find("species", "z", "numbers", "element") or "species")
    symbols = _symbols(comment, rows, [label[0] for label in labels], request.species)
    positions = table.numbers(table.find("pos", "positions") or "pos", 3)
    title = keys.get("title", keys.get("comment", "")) if keys else comment.text
    atoms = assemble(symbols, positions, _lattice(comment, keys), notes, title.replace('\\"', '"'))
    flags = [_FLAGS.get(word.lower(), True) for word in re.findall(r"\w+", keys.get("pbc", "T"))]
    atoms.set_pbc(flags if len(flags) == 3 else all(flags))
    _attach(atoms, table)
    totals = {"charge": keys.get("total_charge", "")} | keys
    for name in ("charge", "magnetization"):
        value = parse_number(totals.get(name, ""))
        if value is not None and keys.get("program") == "daskisdf":  # we know what ours mean
            atoms.info.setdefault("settings", {})[name] = value
            atoms.info["notes"].append(f"The file's {name} of {value:g} is the commands' default.")
        elif value:
            atoms.info["notes"].append(f"The file's {name} of {value:g} counts only with --{name}.")
    return atoms


def _count(line: Line) -> int | None:
    words = line.words
    return whole_number(words[0]) if len(words) == 1 or words[1].lower() == "atoms" else None


def _is_atom(line: Line) -> bool:
    return line.has_vector(1) and element_of(line.words[0]) is not None


def _frames(text: str) -> Iterator[tuple[Line, list[Line]]]:
    """The comment and the atoms' lines of each frame."""
    lines = lines_of(text)
    for header in filled(lines):
        count = _count(header)
        if count is None:
            if header.has_vector(1) or header.has_vector():
                raise header.error("there are more atoms than the count above says; correct it")
            continue
        check_count(count)
        comment = next(lines, Line(header.number + 1, ""))
        rows: Iterator[Line] = (line for line in lines if line.text.lstrip()[:1] not in "#")
        if not comment.text and (first := next(rows, None)):
            if _is_atom(first):
                rows = chain([first], rows)
            else:
                comment = first
        found = list(islice(rows, count))
        if len(found) < count:
            raise header.error(
                f"{count} atoms are announced, but only {len(found)} lines follow the comment "
                "line. Correct the count, or choose a complete frame with --frame"
            )
        yield comment, found


def _select(text: str, request: Request) -> tuple[Line, list[Line], list[str]]:
    count, chosen = 0, None
    try:
        for count, frame in enumerate(_frames(text), start=1):
            if request.frame in (None, -1, count - 1):
                chosen = frame
    except InputError:
        # A run that was killed leaves half a frame; those before it are good when asked for.
        if request.frame is None or not 0 <= request.frame < count:
            raise
    index, notes = request.choose(count)
    return *(chosen or next(islice(_frames(text), index, None))), notes


def _columns(comment: Line, properties: str | None) -> dict[str, slice]:
    fields = (properties or "species:S:1:pos:R:3").lower().split(":")
    widths = [whole_number(word) or 0 for word in fields[2::3]]
    if len(fields) % 3 or not all(widths):
        raise comment.error("Properties must read name:type:columns, such as species:S:1:pos:R:3")
    columns, start = {}, 0
    for name, width in zip(fields[::3], widths, strict=True):
        columns[name] = slice(start, start + width)
        start += width
    return columns


def _lattice(comment: Line, keys: dict[str, str]) -> np.ndarray | None:
    if "lattice" not in keys:
        return None
    words = re.sub(r"[\[\]{},]", " ", keys["lattice"]).split()
    if len(words) != 9:
        raise comment.error("Lattice needs nine numbers in quotes, with decimal points")
    return np.reshape([comment.value(word, "Lattice") for word in words], (3, 3))


def _symbols(
    comment: Line, rows: list[Line], labels: list[str], species: tuple[str, ...]
) -> list[str]:
    types = [whole_number(label) or 0 for label in labels]
    if species:
        if not all(1 <= kind <= len(species) for kind in types):
            raise InputError(
                f"--species names the atom types 1 to {len(species)}, but the file has others."
            )
        return [species[kind - 1] for kind in types]
    if all(types) and comment.text.lower().lstrip().startswith("atoms. timestep"):
        raise comment.error(
            'this LAMMPS file has no species, only type numbers; give them with --species "O H"'
        )
    return [row.element(label) for label, row in zip(labels, rows, strict=True)]


@dataclass(frozen=True)
class _Table:
    rows: list[Line]
    columns: dict[str, slice]

    def find(self, *names: str) -> str | None:
        return next((name for name in names if name in self.columns), None)

    def check_width(self) -> None:
        width = max(column.stop for column in self.columns.values())
        for row in filled(self.rows):
            if len(row.words) < width:
                raise row.error(f"Properties announces {width} columns")

    def words(self, name: str) -> list[list[str]]:
        if name not in self.columns:
            raise InputError(f"Properties has no column '{name}'. Add it.")
        return [row.words[self.columns[name]] for row in self.rows]

    def numbers(self, name: str, width: int) -> np.ndarray:
        what = "the position" if name == "pos" else name
        values = []
        for row, words in zip(self.rows, self.words(name), strict=True):
            if len(words) != width:
                raise row.error(f"expected {width} number(s) for {what}, with spaces between")
            values.append([row.value(word, what) for word in words])
        return np.array(values)


def _attach(atoms: Atoms, table: _Table) -> None:
    """Masses, velocities, moments and fixed atoms, under the names that writers give them."""
    notes = atoms.info["notes"]
    if name := table.find("masses", "mass"):
        atoms.set_masses(table.numbers(name, 1)[:, 0])
    if table.find("momenta"):
        atoms.set_momenta(table.numbers("momenta", 3))
    elif name := table.find("velo", "vel", "velocities", "velocity"):
        atoms.set_velocities(table.numbers(name, 3) / fs)
        notes.append(f"The column '{name}' was read as velocities in angstrom/fs.")
    if name := table.find("initial_magmoms", "magmoms", "magmom"):
        if len(table.words(name)[0]) != 1:
            raise InputError(f"{name} holds vectors, but only collinear spin is supported.")
        moments = table.numbers(name, 1)[:, 0]
        if name == "initial_magmoms":
            atoms.set_initial_magnetic_moments(moments)
        elif np.abs(moments).max() >= SMALLEST_MOMENT:
            atoms.set_initial_magnetic_moments(moments)
            notes.append(f"The column '{name}' gives the initial moments, so spin is on.")
    if table.find("move_mask"):
        free = []
        for row, words in zip(table.rows, table.words("move_mask"), strict=True):
            if len(words) not in (1, 3) or any(word.lower() not in _FLAGS for word in words):
                raise row.error("move_mask must be one or three of T and F")
            free.append([_FLAGS[word.lower()] for word in words])
        fix(atoms, ~np.broadcast_to(free, (len(atoms), 3)))
