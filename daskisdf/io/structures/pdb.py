"""Protein Data Bank files, as the archive and as simulation programs write them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.structures.assembly import Request, assemble, cell_from_parameters
from daskisdf.io.structures.checks import check_cell, check_count
from daskisdf.io.structures.lines import Line, is_element, leading_letters, lines_of
from daskisdf.io.structures.symmetry import expand, settings_named
from daskisdf.io.text import excerpt, parse_number

# In these residues the first letter of an atom's name is its element: CA is carbon, HG hydrogen.
_ORGANIC_RESIDUES = re.compile(
    "ALA|ARG|AS[NPH]|CY[SX]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR|TRP|TYR"
    "|VAL|ACE|NME|D[ACGT]|HOH|WAT|SOL|H2O|TIP3?",
    re.I,
)
_CHARMM_IONS = {"SOD": "Na", "POT": "K", "CLA": "Cl", "CAL": "Ca", "CES": "Cs", "BAR": "Ba"}
_ATOM = re.compile(r"ATOM(?![A-Z])|HETATM", re.I)
_DECIMAL = re.compile(r"[+-]?\d*\.\d+(?:[ed][+-]?\d+)?", re.I)


@dataclass(frozen=True)
class _Record:
    line: Line
    name: str  # four columns, since its alignment tells the element
    residue: str
    position: list[float]
    occupancy: float | None
    element: str


def recognises(head: str) -> bool:
    return bool(
        re.search(
            r"^[ \t]*(CRYST1[ \t]|HETATM[ \t\d]|ATOM[ \t]+\d+[ \t]+\d?[A-Z])", head, re.I | re.M
        )
    )


def read(text: str, request: Request) -> Atoms:
    count = sum(1 for _ in _models(text))
    check_count(min(count, 1))
    index, notes = request.choose(count, "models")
    crystal, rows = next(islice(_models(text), index, None))
    records = [_record(row) for row in rows]
    aligned = any(record.name.startswith(" ") for record in records)
    symbols = [_element(record, aligned) for record in records]
    positions = np.array([record.position for record in records])
    cell, group = _cell(crystal) if crystal else (None, "")
    _check_complete(records, symbols)

    if crystal and cell is not None and group.replace(" ", "").upper() not in ("", "P1"):
        check_cell(cell)
        settings = settings_named(group, cell)
        if len(settings) != 1:
            raise crystal.error(
                f"the space group {excerpt(group)} is unknown or lacks its origin choice (:1 or "
                ":2); write 'P 1' if the file lists every atom of the cell"
            )
        (operations,) = settings.values()
        sites, owners = expand(symbols, positions @ np.linalg.inv(cell), operations, cell)
        notes.append(f"The space group {group} turns {len(symbols)} atoms into {len(owners)}.")
        symbols, positions = [symbols[owner] for owner in owners], sites @ cell
    titles = (
        re.findall(rf"^{record}(?: {{2,4}}\d+ )?(.*)", text, re.M) for record in ("TITLE", "COMPND")
    )
    return assemble(symbols, positions, cell, notes, " ".join(next(filter(None, titles), ())))


def _models(text: str) -> Iterator[tuple[Line | None, list[Line]]]:
    """The CRYST1 line in force and the atoms' lines of each model."""
    crystal = None
    rows: list[Line] = []
    for number, content in lines_of(text):
        line = Line(number, content.lstrip())
        record = line.text[:6].upper()
        if _ATOM.match(record):
            rows.append(line)
            check_count(len(rows))
        elif rows and (record.startswith(("END", "MODEL")) or (crystal and record == "CRYST1")):
            yield crystal, rows
            rows = []
        if record == "CRYST1":
            crystal = line
    if rows:
        yield crystal, rows


def _cell(line: Line) -> tuple[np.ndarray | None, str]:
    text = line.text
    words = [text[a:b].strip() for a, b in ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47))]
    words.append(text[47:54].strip())
    group = text[55:66].strip()
    if not re.fullmatch(r".{6}(.{5}\.\d{3}){3}(.{4}\.\d\d){3}", text[:54]):
        words, rest = line.words[1:7], line.words[7:]
        # Without columns, a last number may be Z or belong to the symbol.
        group = "P 1" if "".join(rest).upper() in ("P11", "1") else " ".join(rest)
    if len(words) < 6:
        raise line.error("CRYST1 needs three lengths and three angles")
    values = [line.value(word, "CRYST1") for word in words]
    if values[:3] in ([0, 0, 0], [1, 1, 1]):  # placeholders of structures that have no cell
        return None, ""
    return cell_from_parameters(values[:3], values[3:]), group


def _record(line: Line) -> _Record:
    text = line.text
    if "\t" not in text and re.fullmatch(r"(.{4}\.\d{3}){3}(?![\dDdEe]).?", text[30:55]):
        position = [line.value(text[i : i + 8].strip(), "a position") for i in (30, 38, 46)]
        occupancy = parse_number(text[54:60].strip())
        # The symbol belongs in columns 77 and 78, but is often one column off.
        element = text[75:77] if re.fullmatch(r" [A-Za-z]{2} ?", text[74:78]) else text[76:79]
        return _Record(line, text[12:16], text[17:21].strip(), position, occupancy, element)

    # Wider numbers or tabs have moved the columns, so go by the order of the words.
    words = text[6:].split() if text[4:6].upper() == "TM" else line.words[1:]
    first = next((i for i, word in enumerate(words) if _DECIMAL.fullmatch(word)), 0)
    numbers = [x for x in map(parse_number, words[first : first + 4]) if x is not None]
    if first < 2 or len(numbers) < 3 or not all(map(_DECIMAL.fullmatch, words[first : first + 3])):
        raise line.error("expected an atom's name, and its position in columns 31 to 54")
    element = words[-1] if len(words) > first + 3 else ""
    occupancy = numbers[3] if len(numbers) > 3 else None
    return _Record(line, words[1], words[2], numbers[:3], occupancy, element)


def _element(record: _Record, aligned: bool) -> str:
    if is_element(stated := leading_letters(record.element.strip()).capitalize()):
        return stated
    letters = leading_letters(record.name.strip().lstrip("0123456789"))
    residue = record.residue.upper()
    if letters.upper() == residue and residue in _CHARMM_IONS:
        return _CHARMM_IONS[residue]
    one, two = letters[:1].upper(), letters[:2].capitalize()
    fits_one = is_element(one) and (len(letters) == 1 or one in "HDCNOPS")
    fits_two = len(letters) == 2 and is_element(two)
    if fits_one and fits_two:
        if _ORGANIC_RESIDUES.fullmatch(residue) and two not in ("Cl", "Na", "Si"):
            return one
        if letters == two or two in ("Cl", "Si") or letters.upper() == leading_letters(residue):
            return two
        if aligned:  # one-letter elements start in column 14, unless the name fills the field
            starts_late = not record.name[0].isalpha()
            return one if starts_late or (one == "H" and " " not in record.name) else two
    elif fits_one or fits_two:
        return one if fits_one else two
    raise record.line.error(
        f"the element of the atom {excerpt(record.name)} cannot be told from its name; "
        "write the symbol in columns 77 and 78"
    )


def _check_complete(records: list[_Record], symbols: list[str]) -> None:
    occupancies = [record.occupancy or 0.0 for record in records]
    # Simulation programs leave zeros in this column, or charges, some of which are negative.
    if min(occupancies) >= 0:
        for record, occupancy in zip(records, occupancies, strict=True):
            if 0 < occupancy < 0.99:
                raise record.line.error(
                    f"partial occupancy ({occupancy:g}): a calculation needs every atom in one "
                    "place. Keep one of the alternatives, with occupancy 1"
                )
    if {"H", "D", "T"}.isdisjoint(symbols):
        for record in records:
            if _ORGANIC_RESIDUES.fullmatch(record.residue):
                raise InputError(
                    f"hydrogen atoms have no coordinates: the file has none, but the residue "
                    f"{record.residue} on line {record.line.number} needs them. Add them first."
                )
