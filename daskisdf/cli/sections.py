"""A part of the output, as text for people and as data for programs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Section:
    text: str = ""
    data: dict[str, Any] = field(default_factory=dict)

    def __add__(self, other: "Section") -> "Section":
        text = "\n".join(part for part in (self.text, other.text) if part)
        return Section(text, self.data | other.data)


def rows(heading: str, labelled: Iterable[tuple[str, object]]) -> str:
    """A heading after an empty line, and values beside their labels."""
    return "\n".join([f"\n{heading}", *(f"  {label:<22} {value}" for label, value in labelled)])


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def dimensions(sizes: Sequence[int]) -> str:
    return " x ".join(map(str, sizes))
