"""VASP's POSCAR, CONTCAR and XDATCAR, in the layouts of VASP 4 to 6."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np
from ase import Atoms
from ase.units import fs

from daskisdf.errors import InputError
from daskisdf.io.structures.assembly import Request, assemble, fix
from daskisdf.io.structures.checks import check_cell, check_count
from daskisdf.io.structures.lines import (
    Line,
    check_whole,
    element_of,
    filled,
    is_element,
    lines_of,
    take,
    whole_number,
)
from daskisdf.io.text import parse_number

_HEADER_LINES = 60
_ENGLISH = {"Am", "As", "At", "Be", "He", "I", "In", "No"}


@dataclass(frozen=True)
class _Header:
    title: str
    cell: np.ndarray
    scale: np.ndarray
    symbols: list[str]
    counts: list[int]
    selective: bool
    mode: Line


def recognises(head: str) -> bool:
    """Whether a scale and three vectors lead to species or counts, or VASP's own words follow."""
    lines = _content(head[:20_000])[:_HEADER_LINES]
    if (start := _find_scale(lines)) is not None and lines[start + 4 :]:
        first = lines[start + 4].words[0]
        return bool(element_of(first) or whole_number(first) or _has_mode(lines))
    return _has_mode(lines)


def read(text: str, request: Request) -> Atoms:
    check_whole(text)
    lines = _content(text)
    header = _header(lines[:_HEADER_LINES])
    count = sum(header.counts)
    check_count(count)
    frames = [i for i, line in enumerate(lines) if "configuration=" in line.text.lower()]
    frames = [i for i in frames if lines[i] >= header.mode] or [lines.index(header.mode)]
    index, notes = request.choose(len(frames))
    start = frames[index] + 1
    if index and frames[index] - frames[index - 1] > count + 1:  # the cell changes too
        header = _header(lines[frames[index - 1] + count + 1 : start])

    body = iter(lines[start:])
    rows = [take(body, f"the position of atom {i + 1} of {count}") for i in range(count)]
    positions = np.array([row.vector("a position") for row in rows])
    if header.mode.words[0][0] in "CcKk":
        positions *= header.scale
    else:
        positions = positions @ header.cell

    kinds = _species(header, _with_comments(text, rows), request.species, notes)
    symbols = np.repeat(kinds, header.counts).tolist()
    atoms = assemble(symbols, positions, header.cell, notes, header.title)
    if len(frames) == 1:
        _read_velocities(atoms, rows[-1], list(body))
    if header.selective:
        fix(atoms, np.array([_fixed(row) for row in rows]), along_cell=True)
    return atoms


def _has_mode(lines: list[Line]) -> bool:
    mode = re.compile(r"\s*(direct|cartesian|selective dynamics)\s*", re.I)
    return any(mode.fullmatch(line.text) for line in lines[5:9])


def _content(text: str) -> list[Line]:
    """The lines that are not blank, the title among them, without their comments."""
    lines = lines_of(text)
    return [*(line for line in islice(lines, 1) if line.text), *filled(lines, "#!")]


def _leading_numbers(line: Line) -> list[float]:
    values = map(parse_number, line.words)
    return [x for x in takewhile(lambda x: x is not None, values) if x is not None]


def _find_scale(lines: list[Line]) -> int | None:
    """The index of the scale's line: the title may be blank, and may look like a number."""
    widths = [len(_leading_numbers(line)) for line in lines[:8]]
    for index in (0, 1, 2, 3) if widths[:1] == [1] and lines[0].number > 1 else (1, 0, 2, 3):
        if widths[index : index + 4] in ([1, 3, 3, 3], [3, 3, 3, 3]):
            return index
    return None


def _header(lines: list[Line]) -> _Header:
    start = _find_scale(lines)
    start = 1 if start is None else start
    rest = iter(lines[start:])
    cell, scale = _cell(take(rest, "the scale"), [take(rest, "the cell") for _ in range(3)])

    # VASP wraps both the species and the counts after twenty entries.
    symbols, counts = [], []
    line = take(rest, "the atom counts")
    while line.words[0][0].isalpha():
        for word in line.words:
            if re.match(r"H[01]?\.\d", word):
                raise line.error("hydrogen of fractional charge is not supported")
            symbols.append(line.element(word))
        line = take(rest, "the atom counts")
    while not line.words[0][0].isalpha():
        numbers = [whole_number(word) for word in line.words[: len(_leading_numbers(line))]]
        if not numbers or None in numbers:
            raise line.error("expected the atom counts, then a line 'Direct' or 'Cartesian'")
        counts += [number or 0 for number in numbers]
        last, line = line, take(rest, "the line 'Direct' or 'Cartesian'")
    if symbols and len(symbols) != len(counts):
        raise last.error(f"there are {len(symbols)} species but {len(counts)} atom counts")

    selective = line.words[0][0] in "Ss"
    mode = take(rest, "the line 'Direct' or 'Cartesian'") if selective else line
    if mode.words[0][0] not in "CcKkDdFf":
        raise mode.error("expected 'Direct' or 'Cartesian'")
    return _Header(lines[0].text if start else "", cell, scale, symbols, counts, selective, mode)


def _cell(first: Line, rows: list[Line]) -> tuple[np.ndarray, np.ndarray]:
    scale = np.array(_leading_numbers(first) or [first.value(first.words[0], "the scale")])
    vectors = np.array([row.vector("a cell vector") for row in rows])
    if len(scale) == 1 and scale[0] < 0:
        check_cell(vectors)
        scale = np.cbrt(-scale / abs(np.linalg.det(vectors)))
    if len(scale) not in (1, 3) or not (scale > 0).all():
        raise first.error("the scale must be one or three factors, or minus the volume")
    return vectors * scale, scale


def _species(
    header: _Header, rows: Iterator[str], given: tuple[str, ...], notes: list[str]
) -> list[str]:
    if given:
        if len(given) != len(header.counts):
            raise InputError(
                f"--species names {len(given)} elements, but the file has "
                f"{len(header.counts)} atom counts. Give one element for each."
            )
        if header.symbols and list(given) != header.symbols:
            notes.append(f"--species replaces the file's {' '.join(header.symbols)}.")
        return list(given)
    if header.symbols:
        return header.symbols
    for place, symbols in (
        ("the labels after the positions", _from_labels(rows, header)),
        ("the title line", _from_title(header.title, header.counts)),
    ):
        if symbols:
            notes.append(
                f"The species {' '.join(symbols)} were taken from {place}. "
                "If that is wrong, give them with --species."
            )
            return symbols
    raise InputError(
        f"the file names no species for its atom counts {' '.join(map(str, header.counts))} "
        "(VASP 4 keeps them in the POTCAR). Add a line of symbols above the counts, "
        'or give them with --species, such as --species "Ga As".'
    )


def _with_comments(text: str, rows: list[Line]) -> Iterator[str]:
    """The rows as they stand in the file, since a label may hide in a comment."""
    wanted = {row.number for row in rows}
    yield from (re.sub("[#!]", " ", line.text) for line in lines_of(text) if line.number in wanted)


def _from_labels(rows: Iterator[str], header: _Header) -> list[str]:
    column = 6 if header.selective else 3
    words = [" ".join(row.split()[column : column + 1]) for row in rows]
    labels = iter([element_of(word) if word[:1].isalpha() else None for word in words])
    groups = [set(islice(labels, count)) for count in header.counts]
    if any(len(group) != 1 or None in group for group in groups):
        return []
    return [str(group.pop()) for group in groups]


def _from_title(title: str, counts: list[int]) -> list[str]:
    """The elements in a title that lists them, or holds a formula in the counts' proportions."""
    words = re.findall(r"[A-Za-z0-9]+", title) if "/" not in title else []
    if len(words) == len(counts) and all(is_element(word.capitalize()) for word in words):
        return [word.capitalize() for word in words]
    listed = list(takewhile(is_element, words))
    if len(listed) == len(counts) and not (len(listed) == 1 and listed[0] in _ENGLISH):
        return listed
    found = set()
    for formula in ("".join(words), *(word for word in words if word not in _ENGLISH)):
        parts = re.findall(r"([A-Z][a-z]?)([1-9]\d{0,5})?", formula)
        if "".join(map("".join, parts)) == formula and len(parts) == len(counts):
            ratios = {n / int(part[1] or 1) for n, part in zip(counts, parts, strict=True)}
            if len(ratios) == 1 and all(element_of(s) and s not in "DT" for s, _ in parts):
                found.add(tuple(symbol for symbol, _ in parts))
    return list(found.pop()) if len(found) == 1 else []


def _fixed(row: Line) -> list[bool]:
    flags = [word.lstrip(".")[:1].upper() for word in row.words[3:6]]
    if len(flags) < 3 or not set(flags) <= {"T", "F"}:
        raise row.error("selective dynamics needs three flags, T or F, after each position")
    return [flag == "F" for flag in flags]


def _is_data_grid(rest: list[Line]) -> bool:
    """CHGCAR, LOCPOT and ELFCAR go on with a grid's size and its values, five or more a line."""
    if len(rest) < 2:
        return False
    return all(map(whole_number, rest[0].words)) and len(_leading_numbers(rest[1])) > 3


def _read_velocities(atoms: Atoms, last_position: Line, rest: list[Line]) -> None:
    if rest and rest[0].has_vector() and rest[0].number == last_position.number + 1:
        raise rest[0].error(
            f"there are more positions than the {len(atoms)} that the counts announce; "
            "correct the counts, or put a blank line before velocities"
        )
    if _is_data_grid(rest):
        return
    if rest and rest[0].words[0].lower() == "lattice":
        rest = rest[8:]
    heading = rest[0].words[0][0] if rest and not rest[0].has_vector() else ""
    rows = list(takewhile(Line.has_vector, rest[1:] if heading else rest))[: len(atoms)]
    if not rows:
        return
    if len(rows) < len(atoms):
        raise rows[-1].error(
            f"{len(rows)} lines of numbers follow the {len(atoms)} positions, too few to be "
            "velocities; correct the counts, or delete them"
        )
    velocities = np.array([row.vector("a velocity") for row in rows])
    if not velocities.any():
        return
    if heading in "CcKk":
        atoms.set_velocities(velocities / fs)
    else:
        atoms.info["notes"].append(
            "The velocities were left out: they are in cell vectors for each time step, "
            "and the file does not hold the time step."
        )
