"""Words, numbers and elements from the lines of a file, with errors that name the line."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from daskisdf.errors import InputError
from daskisdf.io.text import excerpt, parse_number

ISOTOPES = {"D": 2.01410177811, "T": 3.01604928132}  # masses in u


@dataclass(frozen=True, slots=True)
class Line:
    number: int
    text: str

    @property
    def words(self) -> list[str]:
        return self.text.split()

    def error(self, problem: str) -> InputError:
        return InputError(f"line {self.number}: {problem}. The line is {excerpt(self.text)}.")

    def value(self, word: str, what: str) -> float:
        value = parse_number(word)
        if value is None:
            hint = " (use a decimal point, and spaces between numbers)" if "," in word else ""
            raise self.error(f"{excerpt(word)} in {what} is not a finite number{hint}")
        return value

    def vector(self, what: str, start: int = 0) -> list[float]:
        words = self.words[start : start + 3]
        values = [self.value(word, what) for word in words]
        if len(values) < 3:
            raise self.error(f"expected three numbers for {what}")
        return values

    def element(self, label: str) -> str:
        symbol = element_of(label)
        if symbol is None:
            raise self.error(f"{excerpt(label)} is not an element; write its chemical symbol")
        return symbol


def lines_of(text: str, start: int = 0, first: int = 1) -> Iterator[Line]:
    """Lines one at a time from offset `start`, so that a long trajectory is never split whole."""
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield Line(first, text[start:end])
        start, first = end + 1, first + 1


def filled(lines: Iterator[Line], comment: str = "#") -> Iterator[Line]:
    """The lines that hold something, without their comments."""
    pattern = re.compile(f"[{comment}]")
    for line in lines:
        text = pattern.split(line.text, maxsplit=1)[0]
        if text.strip():
            yield Line(line.number, text)


def take(lines: Iterator[Line], what: str) -> Line:
    line = next(lines, None)
    if line is None:
        raise InputError(f"the file ends before {what}. Is it cut short, or is a count too high?")
    return line


def whole_number(word: str) -> int | None:
    return int(word) if re.fullmatch(r"\+?[0-9]{1,18}", word) else None


def element_of(label: str) -> str | None:
    """The element, or D or T, in a label such as Fe, FE, fe2, Fe3+, Fe_pv or 26."""
    if (number := whole_number(label)) is not None:
        return chemical_symbols[number] if 0 < number < len(chemical_symbols) else None
    match = re.match(r"[A-Za-z]*", label)
    symbol = match[0].capitalize() if match else ""
    return symbol if atomic_numbers.get(symbol) or symbol in ISOTOPES else None


def mass_of(symbol: str) -> float:
    return ISOTOPES.get(symbol) or float(atomic_masses[atomic_numbers[symbol]])
