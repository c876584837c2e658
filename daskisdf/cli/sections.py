"""A part of the output, as text for people and as data for programs."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

WIDTH = 80


@dataclass(frozen=True)
class Section:
    text: str = ""
    data: dict[str, Any] = field(default_factory=dict)

    def __add__(self, other: "Section") -> "Section":
        text = "\n".join(part for part in (self.text, other.text) if part)
        return Section(text, self.data | other.data)


def rows(heading: str, labelled: Iterable[tuple[str, object]]) -> str:
    """A heading after an empty line, and values beside their labels, folded to `WIDTH`."""
    return "\n".join([f"\n{heading}", *(_row(label, str(value)) for label, value in labelled)])


def _row(label: str, value: str) -> str:
    start = f"  {label:<22} "
    if len(start + value) <= WIDTH:
        return start + value
    # A long path stays whole, so that it can be copied.
    whole: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(value, WIDTH, initial_indent=start, subsequent_indent=" " * 25, **whole)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def dimensions(sizes: Sequence[int]) -> str:
    return " x ".join(map(str, sizes))
