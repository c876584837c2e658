"""Words, numbers and elements from the lines of a file, with errors that name the line."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ase.data import atomic_numbers, chemical_symbols

from daskisdf.errors import InputError
from daskisdf.io.text import excerpt, parse_number

MAX_LINES = 1_000_000  # of a file that is held whole; trajectories are read frame by frame
MAX_CHARACTERS = 64 * 2**20  # likewise
ISOTOPES = {"D": 2.01410177811, "T": 3.01604928132}  # masses in u
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


class Line(NamedTuple):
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
        values = [self.value(word, what) for word in self.words[start : start + 3]]
        if len(values) < 3:
            raise self.error(f"expected three numbers for {what}")
        return values

    def has_vector(self, start: int = 0) -> bool:
        words = self.words[start : start + 3]
        return len(words) == 3 and all(parse_number(word) is not None for word in words)

    def element(self, label: str) -> str:
        symbol = element_of(label)
        if symbol is None:
            raise self.error(f"{excerpt(label)} is not an element; write its chemical symbol")
        return symbol


def lines_of(text: str) -> Iterator[Line]:
    """Lines one at a time, so that a long trajectory is never split whole."""
    for number, match in enumerate(_LINE.finditer(text), start=1):
        yield Line(number, match[0].rstrip())


def filled(lines: Iterable[Line], comment: str = "#") -> Iterator[Line]:
    """The lines that hold something, without their comments."""
    pattern = re.compile(f"[{comment}]")
    for line in lines:
        text = pattern.split(line.text, maxsplit=1)[0]
        if text.strip():
            yield Line(line.number, text)


def check_whole(text: str) -> None:
    check_length(text, MAX_LINES)
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"the limit for this format is {MAX_CHARACTERS // 2**20} MiB. Save a single frame."
        )


def check_length(text: str, limit: int) -> None:
    if text.count("\n") > limit:
        raise InputError(f"the limit for this format is {limit} lines. Save a single frame.")


def take(lines: Iterator[Line], what: str) -> Line:
    line = next(lines, None)
    if line is None:
        raise InputError(f"the file ends before {what}. Is it cut short, or is a count too high?")
    return line


def whole_number(word: str) -> int | None:
    return int(word) if re.fullmatch(r"\+?[0-9]{1,18}", word) else None


def is_element(symbol: str) -> bool:
    return bool(atomic_numbers.get(symbol)) or symbol in ISOTOPES


def leading_letters(label: str) -> str:
    return re.split(r"[^A-Za-z]", label, maxsplit=1)[0]


def element_of(label: str) -> str | None:
    """The element, or D or T, in a label such as Fe, FE, fe2, Fe3+, Fe_pv, OW or 26."""
    if (number := whole_number(label)) is not None:
        return chemical_symbols[number] if 0 < number < len(chemical_symbols) else None
    symbol = leading_letters(label).capitalize()
    if symbol in ("Ow", "Hw"):
        return symbol[0]
    return symbol if is_element(symbol) else None
