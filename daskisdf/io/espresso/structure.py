"""The atoms and the cell of a pw.x input."""

import re
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers
from ase.units import fs

from daskisdf.errors import InputError
from daskisdf.io.espresso.arithmetic import calculate
from daskisdf.io.espresso.lattice import read_cell
from daskisdf.io.espresso.space_group import SpaceGroup, read_space_group
from daskisdf.io.espresso.syntax import Card, PwInput, parse_input
from daskisdf.io.structures.assembly import Request, assemble, fix
from daskisdf.io.structures.checks import check_count
from daskisdf.io.structures.lines import ISOTOPES, Line, element_of, leading_letters
from daskisdf.io.structures.symmetry import expand
from daskisdf.io.text import excerpt
from daskisdf.units import BOHR, FEMTOSECOND

RYDBERG_TIME = 2.0  # pw.x's unit of time in Hartree atomic units
RYDBERG_VELOCITY = BOHR * FEMTOSECOND / RYDBERG_TIME / fs  # its unit of velocity in ASE's
_CLOSED_SHELLS = (0, 2, 10, 18, 30, 36, 48, 54, 80, 86)


@dataclass(frozen=True)
class Species:
    label: str
    symbol: str
    mass: float
    file: str
    line: Line


def recognises(head: str) -> bool:
    pattern = r"^[ \t]*(?:&control[ \t]*(?:$|[!/]|\w+[ \t]*=)|atomic_species\b|atomic_positions\b)"
    return bool(re.search(pattern, head, re.I | re.M))


def read(text: str, request: Request) -> Atoms:
    if re.match(r"\s*Program PWSCF", text):
        raise InputError("this is the output of pw.x. Give its input, or convert it with ASE.")
    if re.search(r"^[ \t]*BEGIN_ENGINE_INPUT", text, re.I | re.M):
        raise InputError("this is an input of neb.x, with several images. Give one, as for pw.x.")
    request.choose(1)
    found = parse_input(text)
    species = read_species(found)
    card = found.card("ATOMIC_POSITIONS")
    group = read_space_group(found) if card.option == "crystal_sg" else None
    if group is None and found.integer("space_group", 0):
        raise card.line.error("space_group needs ATOMIC_POSITIONS crystal_sg")
    if group is None and found.get("ibrav") is None and "CELL_PARAMETERS" not in found.cards:
        raise InputError("there is no cell. Give ibrav, or CELL_PARAMETERS.")
    cell, alat = read_cell(found, group.ibrav if group else found.integer("ibrav", 0))

    rows = _rows(found, card, "nat")
    kinds = np.array([_kind(row, species) for row in rows])
    sites, fixed = map(np.array, zip(*(_site(row, group) for row in rows), strict=True))
    if group:
        labels = [species[kind].label for kind in kinds]
        sites, owners = expand(labels, sites @ group.to_primitive.T, group.operations, cell)
        kinds, fixed = kinds[owners], fixed[owners]
    lengths = {"alat": alat, "": alat, "bohr": BOHR, "angstrom": 1.0}
    units = {name: length * np.eye(3) for name, length in lengths.items()}
    unit = (units | {"crystal": cell, "crystal_sg": cell}).get(card.option)
    if unit is None:
        raise card.line.error("the unit must be alat, bohr, angstrom, crystal or crystal_sg")

    symbols = [species[kind].symbol for kind in kinds]
    title = " ".join(entry.text for entry in found.keywords.get("title", {}).values())
    atoms = assemble(symbols, sites @ unit, cell, found.notes, title)
    atoms.set_masses(np.array([each.mass for each in species])[kinds])
    if found.integer("nspin", 1) == 2:
        _set_moments(atoms, found, len(species), kinds)
    if found.word("ion_velocities", "default") == "from_input":
        atoms.set_velocities(_velocities(found, species, kinds))
    elif "ATOMIC_VELOCITIES" in found.cards:
        atoms.info["notes"].append(
            "ATOMIC_VELOCITIES is unused: it needs ion_velocities = 'from_input'."
        )
    fix(atoms, fixed)
    return atoms


def read_species(found: PwInput) -> list[Species]:
    species: list[Species] = []
    for row in _rows(found, found.card("ATOMIC_SPECIES"), "ntyp"):
        words = row.words
        if len(words) < 3:
            raise row.error("expected a label, a mass and a pseudopotential file")
        if len(species) >= 200 or any(each.label == words[0] for each in species):
            raise row.error("each species needs a label of its own, and 200 is the limit")
        file = words[2].strip("'\"")
        symbol = _element(row, words[0], file)
        mass = row.value(words[1], "the mass")
        if mass <= 0:
            mass = ISOTOPES.get(symbol) or float(atomic_masses[atomic_numbers[symbol]])
        species.append(Species(words[0], "H" if symbol in ISOTOPES else symbol, mass, file, row))
    return species


def _rows(found: PwInput, card: Card, counter: str) -> list[Line]:
    """The card's lines, which must be as many as the keyword `counter` says."""
    rows = [Line(row.number, re.sub(r",(?=\s|$)", " ", row.text)) for row in card.rows]
    count = found.integer(counter, len(rows))
    check_count(count)
    surplus = [row for row in rows[count:] if row.words[1:] and re.match(r"[-+.\d]", row.words[1])]
    if len(rows) < count or surplus:
        listed = min(len(rows), count) + len(surplus)
        raise card.line.error(f"{counter} = {count}, but this card has {listed} lines")
    return rows[:count]


def _element(row: Line, label: str, file: str) -> str:
    """A label's element. pw.x takes it from the pseudopotential, so the file's name settles it."""
    letters = leading_letters(label)
    options = [symbol for size in (2, 1) if (symbol := element_of(letters[:size]))]
    named = element_of(leading_letters(file.rpartition("/")[2]))
    if named and (named in options or not options):
        return named
    if not options:
        raise row.error(f"the label {excerpt(label)} must start with an element's symbol")
    return options[0]


def _kind(row: Line, species: list[Species]) -> int:
    label = row.words[0] if row.words else ""
    for spell in (str, str.lower):
        kinds = [i for i, each in enumerate(species) if spell(each.label) == spell(label)]
        if len(kinds) == 1:
            return kinds[0]
    raise row.error(f"the label {excerpt(label)} is not in ATOMIC_SPECIES")


def _site(row: Line, group: SpaceGroup | None) -> tuple[np.ndarray, list[bool]]:
    """The coordinates on a line of ATOMIC_POSITIONS, and which of them are fixed."""
    words = row.words[1:]
    matrix = np.eye(3, 4)
    if group and words and re.fullmatch(r"\d+[A-Za-z]", words[0]):
        try:
            matrix = group.wyckoff(words.pop(0))
        except InputError as error:
            raise row.error(str(error)) from None
    free = np.flatnonzero(matrix[:, :3].any(axis=0))
    values = [0.0, 0.0, 0.0, 1.0]
    for axis, word in zip(free, words, strict=False):
        value = calculate(word)
        values[axis] = row.value(word, "a position") if value is None else value
    flags = words[len(free) :]
    if len(words) < len(free) or len(flags) not in (0, 3) or not set(flags) <= {"0", "1"}:
        raise row.error(f"expected {len(free)} coordinates, then nothing or three flags 0 or 1")
    return matrix @ values, [flag == "0" for flag in flags or "111"]


def moments_are_shares(found: PwInput) -> bool:
    """Whether starting_magnetization is per valence electron, and not in Bohr magnetons."""
    return all(abs(value) < 1 for value in found.array("starting_magnetization").values())


def _set_moments(atoms: Atoms, found: PwInput, count: int, kinds: np.ndarray) -> None:
    given = {index: x for index, x in found.array("starting_magnetization").items() if x}
    if not given.keys() <= set(range(1, count + 1)):
        raise InputError(f"starting_magnetization needs an index from 1 to {count}.")
    moments = np.array([given.get(kind + 1, 0.0) for kind in kinds])
    if moments_are_shares(found):
        moments *= [outer_electrons(number) for number in atoms.numbers]
    elif np.abs(moments).max() == 1:
        atoms.info["notes"].append(
            "starting_magnetization is in Bohr magnetons, since one value is 1. Up to pw.x 7.2 "
            "that meant full polarisation: write 0.99 for it."
        )
    atoms.set_initial_magnetic_moments(moments)


def outer_electrons(number: int) -> int:
    """The valence to assume while the pseudopotential is not known."""
    count = number - max(shell for shell in _CLOSED_SHELLS if shell < number)
    filled_d = any(0 < number - shell <= 6 for shell in (30, 48, 80))
    return count + 2 * filled_d - 14 * (72 <= number <= 80)


def _velocities(found: PwInput, species: list[Species], kinds: np.ndarray) -> np.ndarray:
    card = found.card("ATOMIC_VELOCITIES")
    if card.option not in ("", "a.u.", "a.u"):
        raise card.line.error("the unit of ATOMIC_VELOCITIES must be a.u.")
    rows = _rows(found, card, "nat")
    if [_kind(row, species) for row in rows] != kinds.tolist():
        raise card.line.error("the atoms must be those of ATOMIC_POSITIONS, in the same order")
    return np.array([row.vector("a velocity", 1) for row in rows]) * RYDBERG_VELOCITY
