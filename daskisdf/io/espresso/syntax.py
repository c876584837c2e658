"""The namelists and cards of a pw.x input. Each value keeps its line for messages."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from daskisdf.errors import InputError
from daskisdf.io.structures.lines import Line, check_whole, lines_of
from daskisdf.io.text import excerpt, parse_number
from daskisdf.settings.values import nearest

_CARDS = (
    "ATOMIC_SPECIES",
    "ATOMIC_POSITIONS",
    "ATOMIC_VELOCITIES",
    "CELL_PARAMETERS",
    "K_POINTS",
    "ADDITIONAL_K_POINTS",
    "ATOMIC_FORCES",
    "CONSTRAINTS",
    "HUBBARD",
    "OCCUPATIONS",
    "SOLVENTS",
    "TOTAL_CHARGE",
)
_STEMS = ("ATOMIC", "CELL", "K_P", "KP", "K-P")  # a word that starts so is meant as a card
_MAX_VALUES = 100  # of one keyword
_TOKEN = re.compile(
    r"""(?P<comment>[!#].*)
    |(?P<end>/|[&$]end\b)
    |(?P<name>[a-z]\w{0,60})\s*(?:\((?P<index>[^()]{0,40})\)\s*)?=
    |(?P<quoted>'(?:[^']|'')*'|"(?:[^"]|"")*")
    |(?P<word>[^\s,;/!=]+|=)""",
    re.I | re.X,
)


@dataclass(frozen=True)
class Entry:
    """One value of a keyword."""

    name: str
    text: str
    line: Line

    @property
    def word(self) -> str:
        return self.text.strip().lower()

    @property
    def number(self) -> float:
        return self.line.value(self.text, self.name)

    @property
    def integer(self) -> int:
        if not self.number.is_integer() or abs(self.number) >= 2**31:
            raise self.line.error(f"{self.name} must be a whole number below {2**31}")
        return int(self.number)

    @property
    def flag(self) -> bool:
        letter = self.word.lstrip(".")[:1]
        if letter not in ("t", "f"):
            raise self.line.error(f"{self.name} must be .true. or .false.")
        return letter == "t"

    def refusal(self, remedy: str) -> InputError:
        value = self.text if parse_number(self.text) is not None else excerpt(self.text)
        return InputError(
            f"line {self.line.number}: {self.name} = {value} is not supported. {remedy}"
        )


@dataclass(frozen=True)
class Card:
    line: Line
    option: str
    rows: list[Line] = field(default_factory=list)


@dataclass(frozen=True)
class PwInput:
    """A parsed input. `keywords` maps lower-case names to their values by index, from 1."""

    keywords: dict[str, dict[int, Entry]] = field(default_factory=dict)
    cards: dict[str, Card] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def get(self, name: str) -> Entry | None:
        """The keyword's single value."""
        values = self.keywords.get(name, {})
        if extra := [entry for index, entry in values.items() if index != 1]:
            raise extra[0].line.error(
                f"{name} takes one value, and {excerpt(extra[0].text)} is another; "
                "look for a decimal comma, a unit, or a missing '=' or '/'"
            )
        return values.get(1)

    def word(self, name: str, default: str) -> str:
        return entry.word if (entry := self.get(name)) else default

    def number(self, name: str, default: float) -> float:
        return entry.number if (entry := self.get(name)) else default

    def integer(self, name: str, default: int) -> int:
        return entry.integer if (entry := self.get(name)) else default

    def flag(self, name: str, default: bool) -> bool:
        return entry.flag if (entry := self.get(name)) else default

    def array(self, name: str) -> dict[int, float]:
        return {index: entry.number for index, entry in self.keywords.get(name, {}).items()}

    def card(self, name: str) -> Card:
        if name not in self.cards:
            raise InputError(f"the card {name} is missing. Add it.")
        return self.cards[name]


def parse_input(text: str) -> PwInput:
    check_whole(text)
    found = PwInput()
    card = None
    lines = lines_of(text)
    for whole in lines:
        if start := re.match(r"\s*[&$]([a-z]\w*)", whole.text, re.I):
            _read_namelist(found, whole, start.end(), lines)
            card = None
            continue
        line = Line(whole.number, re.split(r"[!#]", whole.text)[0])
        words = re.sub(r"[{}()]", " ", line.text).split()
        if not words or words == ["/"]:
            continue
        if (name := words[0].upper()) in _CARDS:
            if name in found.cards:
                raise line.error(f"the card {name} is given twice; keep one")
            card = found.cards[name] = Card(line, " ".join(words[1:]).lower())
        elif len(words) <= 2 and name.startswith(_STEMS) and (guess := nearest(name, _CARDS)):
            raise line.error(f"there is no such card; did you mean {guess}?")
        elif "=" in line.text and found.keywords:
            raise line.error("this keyword stands after the '/' that ends its namelist")
        elif card:
            card.rows.append(line)
    return found


def _read_namelist(found: PwInput, first: Line, column: int, lines: Iterator[Line]) -> None:
    name, index, count = "", 1, 0
    line: Line | None = first
    while line is not None:
        for token in _TOKEN.finditer(line.text, column):
            if token["end"]:
                if re.match(r"[\w.]", line.text[token.end() :]):
                    raise line.error("'/' ends the namelist; quote a path, write a fraction as 0.5")
                return
            if token["name"]:
                name, count = token["name"].lower(), 0
                index = _index(token["index"])
            elif not token["comment"]:
                for text in _values(token, line, name):
                    _store(found, Entry(name, text, line), index + count)
                    count += 1
                if count > _MAX_VALUES:
                    raise line.error(f"{name} has more than {_MAX_VALUES} values")
        line, column = next(lines, None), 0
    raise first.error("this namelist does not end with '/'")


def _index(text: str | None) -> int:
    """The first subscript. Keywords that have several are all refused or ignored."""
    first = re.match(r"\s*([0-9]{1,6})", text or "")
    return int(first[1]) if first else 1


def _values(token: re.Match[str], line: Line, name: str) -> list[str]:
    text = token[0]
    if token["quoted"] and name:
        return [text[1:-1].replace(2 * text[0], text[0])]
    if text[0] in "&$" or text.upper() in _CARDS:
        raise line.error("the namelist above does not end with '/'")
    if not name or text[0] in "='\"":
        raise line.error("expected keyword = value, with text in matching quotes")
    if text.lstrip("+-").isdigit() and re.match(r",\d+(?![\d.]|,\d)", line.text[token.end() :]):
        raise line.error(f"{name} seems to have a decimal comma; use a point")
    if repeated := re.fullmatch(r"([0-9]{1,2})\*(.+)", text):
        return int(repeated[1]) * [repeated[2]]
    return [text]


def _store(found: PwInput, entry: Entry, index: int) -> None:
    values = found.keywords.setdefault(entry.name, {})
    if index in values and values[index].text != entry.text:
        note = f"{entry.name} is given more than once; the last value counts, as in pw.x."
        if note not in found.notes[-20:]:
            found.notes.append(note)
    values[index] = entry
