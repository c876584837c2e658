"""The atom sites of a CIF block, and the formula that they must add up to."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from daskisdf.errors import InputError
from daskisdf.io.structures.cif_syntax import Block, Value
from daskisdf.io.structures.lines import ISOTOPES, is_element, leading_letters
from daskisdf.io.text import excerpt, parse_number

# In capitals these are elements, and as often the names of atoms in organic molecules.
_AMBIGUOUS = {"CA", "CD", "CE", "CO", "HE", "HG", "HO", "NB", "ND", "NE"}


@dataclass(frozen=True)
class Sites:
    symbols: list[str]
    coordinates: np.ndarray
    cartesian: bool
    attached_hydrogens: np.ndarray


@dataclass(frozen=True)
class Formula:
    """_chemical_formula_sum and Z. Whatever the file leaves out agrees with any atoms."""

    text: str
    amounts: dict[str, float]
    units: float

    @property
    def atoms(self) -> float:
        return self.units * sum(self.amounts.values())

    def matches(self, found: Counter[str]) -> bool:
        if not self.amounts:
            return True
        scale = found.total() / sum(self.amounts.values())
        expected = {
            symbol: scale * self.amounts.get(symbol, 0) for symbol in {*found, *self.amounts}
        }
        return all(abs(found[symbol] - n) <= 0.02 * n for symbol, n in expected.items())

    def fills(self, found: Counter[str]) -> bool:
        return not self.atoms or abs(found.total() - self.atoms) <= 0.02 * self.atoms

    def check(self, found: Counter[str]) -> None:
        if self.matches(found):
            return
        heavy = Formula("", {s: n for s, n in self.amounts.items() if s != "H"}, 0)
        others = Counter({symbol: n for symbol, n in found.items() if symbol != "H"})
        lacks_hydrogen = heavy.matches(others) and (
            found["H"] / found.total() < self.amounts.get("H", 0) / sum(self.amounts.values())
        )
        cause = (
            "hydrogen atoms have no coordinates"
            if lacks_hydrogen
            else "the atoms are not all there"
        )
        listed = " ".join(f"{symbol}{n}" for symbol, n in sorted(found.items()))
        raise InputError(
            f"{cause}: the sites give {listed}, but the formula is {excerpt(self.text)}. Add the "
            "missing atoms or, if the sites are right, delete _chemical_formula_sum."
        )


def read_formula(block: Block) -> Formula:
    value, units = block.value("_chemical_formula_sum"), block.value("_cell_formula_units_z")
    text = value.text.strip() if value else ""
    # Spaces part the elements, so any letter case will do; a formula without them needs its own.
    spelt = text.title() if re.fullmatch(r"(?:[A-Za-z]{1,2}[\d.]*\s+){2,}", text + " ") else text
    parts = re.findall(r"([A-Z][a-z]?)(\d{1,6}(?:\.\d{0,9})?|\.\d{1,9})?", spelt)
    understood = "".join(map("".join, parts)) == "".join(spelt.split())
    ambiguous = re.fullmatch(r"[A-Z]{2}\d*", spelt)  # SI may be silicon
    if ambiguous or not understood or not all(is_element(symbol) for symbol, _ in parts):
        return Formula(text, {}, 0)
    amounts: dict[str, float] = {}
    for symbol, digits in parts:
        symbol = "H" if symbol in ISOTOPES else symbol
        amounts[symbol] = amounts.get(symbol, 0) + float(digits or 1)
    amounts = {symbol: amount for symbol, amount in amounts.items() if amount}
    return Formula(text, amounts, (parse_number(units.text) or 0) if units else 0)


def read_sites(block: Block, formula: Formula) -> Sites:
    cartesian = not block.column("_atom_site_fract_x")
    axes = [f"{'cartn' if cartesian else 'fract'}_{axis}" for axis in "xyz"]
    names = [*axes, "type_symbol", "label", "occupancy", "attached_hydrogens", "calc_flag"]
    columns = {name: values for name in names if (values := block.column(f"_atom_site_{name}"))}
    if not columns.keys() >= set(axes) or len({len(values) for values in columns.values()}) > 1:
        raise columns[axes[0]][0].line.error("each _atom_site needs x, y and z, in one loop")

    symbols, coordinates, attached = [], [], []
    for cells in zip(*columns.values(), strict=True):
        row = {name: value for name, value in zip(columns, cells, strict=True) if value.known}
        label = row.get("type_symbol") or row.get("label")
        if label is None:
            raise cells[0].line.error("the site has no _atom_site_type_symbol and no label")
        symbol = _element(label, formula, "type_symbol" in row)
        dummy = "calc_flag" in row and row["calc_flag"].text.lower() == "dum"
        if dummy or not row.keys() >= set(axes):
            name = "hydrogen" if symbol in ("H", "D") else symbol
            raise label.line.error(f"{name} atoms have no coordinates; add them")
        occupancy = row["occupancy"].number("the occupancy") if "occupancy" in row else 1
        if abs(occupancy - 1) > 0.01:
            raise label.line.error(
                f"partial occupancy ({occupancy:g}) of a {symbol} site: a calculation needs every "
                "atom in one place. Build an ordered cell and give that"
            )
        symbols.append(symbol)
        coordinates.append([row[axis].number("a position") for axis in axes])
        hydrogens = row.get("attached_hydrogens")
        attached.append(hydrogens.number("attached_hydrogens") if hydrogens else 0)
    return Sites(symbols, np.array(coordinates), cartesian, np.array(attached))


def _element(label: Value, formula: Formula, is_symbol: bool) -> str:
    """From a type symbol (Fe3+) or a label (Si1, MgM2, OH3, Wat, HO1)."""
    letters = leading_letters(label.text)
    one, two = letters[:1].upper(), letters[:2].capitalize()
    if letters.lower() == "wat":
        return "O"
    if is_element(two) and (is_symbol or letters[:2] == two):
        return two
    options = [two] if is_element(two) else []
    if is_element(one) and (one in "HDCNO" or letters[1:2].isupper() or one in formula.amounts):
        options.append(one)
    options = [symbol for symbol in options if symbol in formula.amounts] or options
    if len(options) > 1 and two.upper() in _AMBIGUOUS:
        raise label.line.error(
            f"{excerpt(label.text)} may be {two} or {one}; add a column _atom_site_type_symbol"
        )
    if not options:
        raise label.line.error(f"{excerpt(label.text)} is not an element; write its symbol")
    return options[0]
