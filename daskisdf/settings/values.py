"""The kinds of value a user can give. Each annotates a field: `Annotated[int, Count(1)]`."""

import difflib
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from pydantic_core import CoreSchema, core_schema

from daskisdf.errors import InputError
from daskisdf.units import (
    Dimension,
    format_quantity,
    parse_quantity,
    plain_text,
    round_quantity,
    split_quantity,
)

_SMALLEST_BARE_CUTOFF = 60
CUTOFF_HINTS = ("low", "normal", "high")


def spelling(word: str) -> str:
    """The form in which words are compared: case, hyphens and underscores do not count."""
    return re.sub(r"[-_\s]+", "_", plain_text(word).lower())


def plain(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def nearest(word: str, valid: Iterable[str]) -> str | None:
    words = {spelling(each): each for each in valid}
    matches = difflib.get_close_matches(spelling(word)[:80], words, n=1, cutoff=0.55)
    return words[matches[0]] if matches else None


class Kind:
    """Reads a user's value into its inner form, and writes it back for JSON."""

    @property
    def metavar(self) -> str:
        return type(self).__name__.upper()

    def read(self, value: Any, name: str) -> Any:
        raise NotImplementedError

    def write(self, value: Any) -> Any:
        return value

    def text(self, value: Any) -> str:
        """The value for people to read; unlike `write`, it may be rounded."""
        return f"{value:g}" if isinstance(value, float) else str(self.write(value))

    def __get_pydantic_core_schema__(self, source: object, handler: object) -> CoreSchema:
        def validate(value: Any, info: core_schema.ValidationInfo) -> Any:
            return self.read(plain(value), info.field_name or "value")

        return core_schema.with_info_plain_validator_function(
            validate, serialization=core_schema.plain_serializer_function_ser_schema(self.write)
        )


@dataclass(frozen=True)
class Number(Kind):
    """A number from `least` to `most`; above zero unless `least` says otherwise."""

    least: float | None = None
    most: float = math.inf

    def read(self, value: Any, name: str) -> float:
        number, unit = split_quantity(value, name)
        if unit:
            raise InputError(f"{name} must be a plain number, not {value!r:.60}.")
        return self.bounded(number, value, name)

    def bounded(self, number: float, given: object, name: str) -> float:
        if self.least is None and number <= 0:
            raise InputError(f"{name} must be positive, not {given!r:.60}.")
        if self.least is not None and number < self.least:
            raise InputError(
                f"{name} must be at least {self.limit(self.least)}, not {given!r:.60}."
            )
        if number > self.most or math.isinf(number):
            raise InputError(f"{name} must be at most {self.limit(self.most)}, not {given!r:.60}.")
        return number

    def limit(self, number: float) -> str:
        return f"{number:.12g}"


@dataclass(frozen=True)
class Count(Number):
    metavar = "INTEGER"

    def read(self, value: Any, name: str) -> int:
        number = super().read(value, name)
        if not number.is_integer():
            raise InputError(f"{name} must be a whole number, not {value!r:.60}.")
        # A float would round a long seed.
        return int(value) if str(value).isascii() and str(value).isdigit() else int(number)


@dataclass(frozen=True, kw_only=True)
class Quantity(Number):
    """A number with a unit. The limits are in the inner unit."""

    dimension: Dimension

    @property
    def metavar(self) -> str:
        return self.dimension.upper()

    def read(self, value: Any, name: str) -> float:
        return self.bounded(parse_quantity(value, self.dimension, name), value, name)

    def write(self, value: float) -> str:
        return format_quantity(value, self.dimension)

    def text(self, value: float) -> str:
        return round_quantity(value, self.dimension)

    def limit(self, number: float) -> str:
        return self.text(number) if math.isfinite(number) else "the largest float"


@dataclass(frozen=True, kw_only=True)
class Cutoff(Quantity):
    dimension: Dimension = "energy"

    def read(self, value: Any, name: str) -> float:
        number, unit = split_quantity(value, name)
        if not unit and 0 < number < _SMALLEST_BARE_CUTOFF:
            raise InputError(
                f"{name} = {number:g} has no unit and would be read as eV, too little for a cutoff."
                f' Did you mean "{number:g} Ha" or "{number:g} Ry"?'
            )
        return super().read(value, name)


class Choice(Kind):
    """One of some words, or else a value of the kind `otherwise`.

    `aliases` are accepted for a word. `nearest_to` are other programs' choices that we lack:
    they are refused, and the word that comes nearest is offered.
    """

    def __init__(
        self,
        *words: str,
        aliases: Mapping[str, str] | None = None,
        nearest_to: Mapping[str, str] | None = None,
        otherwise: Kind | None = None,
    ) -> None:
        self._nearest = {spelling(other): word for other, word in (nearest_to or {}).items()}
        self.words = words
        self.otherwise = otherwise
        known = {word: word for word in words} | dict(aliases or {})
        self._known = {spelling(alias): word for alias, word in known.items()}

    @property
    def metavar(self) -> str:
        return "|".join([*self.words, *([self.otherwise.metavar] if self.otherwise else [])])

    def read(self, value: Any, name: str) -> Any:
        if isinstance(value, str) and spelling(value) in self._known:
            return self._known[spelling(value)]
        is_word = isinstance(value, str) and re.match(r"(?i)(?!nan|inf)[^\W\d]", plain_text(value))
        if self.otherwise and not is_word:
            return self.otherwise.read(value, name)
        guess = self._nearest.get(spelling(str(value))) or nearest(str(value), self.words)
        raise InputError(
            f"{name} cannot be {value!r:.60}. "
            + (f"Did you mean {guess!r}? " if guess else "")
            + f"It takes {', '.join(self.words)}"
            + (f" or a value ({self.otherwise.metavar.lower()})." if self.otherwise else ".")
        )

    def write(self, value: Any) -> Any:
        return self.otherwise.write(value) if self.otherwise and value not in self.words else value

    def text(self, value: Any) -> str:
        return self.otherwise.text(value) if self.otherwise and value not in self.words else value


@dataclass(frozen=True)
class Triple(Kind):
    """Three integers: a sequence, or text such as "2 2 1", "2,2,1" or "2x2x1"."""

    each: Count
    metavar = "N1 N2 N3"

    def read(self, value: Any, name: str) -> tuple[int, ...]:
        parts = value
        if isinstance(value, str):
            parts = re.split(r"[\s,x\u00d7]+", plain_text(value).lower().strip("[]() "))
        if not isinstance(parts, list | tuple) or len(parts) != 3:
            raise InputError(
                f"{name} must be three integers, one for each axis, not {value!r:.60}."
            )
        return tuple(self.each.read(part, f"each entry of {name}") for part in parts)

    def write(self, value: tuple[int, ...]) -> list[int]:
        return [int(part) for part in value]

    def text(self, value: tuple[int, ...]) -> str:
        return " ".join(map(str, value))


class Points(Kind):
    """Points of three coordinates: a sequence of triples, or text such as "0 0 0, 0.5 0 0"."""

    metavar = "NUMBERS"

    def read(self, value: Any, name: str) -> tuple[tuple[float, ...], ...]:
        rows = value
        if isinstance(value, str):
            words = re.sub(r"[][(),;]", " ", plain_text(value)).split()
            rows = [words[start : start + 3] for start in range(0, len(words), 3)]
        rows = list(map(plain, rows)) if isinstance(rows, list | tuple) else []
        if not rows or not all(isinstance(x, list | tuple) and len(x) == 3 for x in rows):
            raise InputError(f"{name} must be three numbers for each point, not {value!r:.60}.")
        coordinate = Number(-1000, 1000)
        return tuple(tuple(coordinate.read(plain(x), name) for x in row) for row in rows)

    def write(self, value: tuple[tuple[float, ...], ...]) -> list[list[float]]:
        return [list(point) for point in value]

    def text(self, value: tuple[tuple[float, ...], ...]) -> str:
        return str(len(value))


class Switch(Kind):
    def read(self, value: Any, name: str) -> bool:
        word = spelling(str(value)).strip(".")
        if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
            raise InputError(f"{name} must be true or false, not {value!r:.60}.")
        return word in ("true", "yes", "on", "1")


class Text(Kind):
    """A name or a path."""

    def read(self, value: Any, name: str) -> str:
        if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
            raise InputError(f"{name} must be a name or a path, not {value!r:.60}.")
        return os.fspath(value)


class ByElement(Text):
    """One name or path for all elements, or one per element: a mapping or "Si=si.upf,O=o.upf"."""

    metavar = "NAME|FOLDER|EL=FILE,..."

    def read(self, value: Any, name: str) -> Any:
        if isinstance(value, str) and re.match(r"\s*[A-Za-z]{1,2}\s*=", value):
            entries = re.split(r"[,\s]\s*(?=[A-Za-z]{1,2}\s*=)", value.strip())
            pairs = [[part.strip(" ,") for part in entry.split("=", 1)] for entry in entries]
        elif isinstance(value, Mapping):
            pairs = [list(pair) for pair in value.items()]
        else:
            return self.read_whole(value, name)
        by_element = {}
        for key, entry in pairs:
            element = str(key).strip().capitalize()
            if element not in chemical_symbols[1:]:
                raise InputError(f"{name}: {key!r:.30} is not the symbol of an element.")
            if element in by_element:
                raise InputError(f"{name} names {element} twice. Keep one.")
            by_element[element] = self.read_entry(entry, f"{name} of {element}")
        return by_element

    def read_entry(self, value: Any, name: str) -> Any:
        return super().read(value, name)

    def read_whole(self, value: Any, name: str) -> Any:
        return super().read(value, name)
