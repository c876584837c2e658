"""The points that the cards K_POINTS and ADDITIONAL_K_POINTS list."""

import re
from dataclasses import dataclass

import numpy as np

from daskisdf.io.espresso.lattice import read_cell
from daskisdf.io.espresso.space_group import read_space_group
from daskisdf.io.espresso.syntax import Card, PwInput
from daskisdf.io.structures.lines import Line, whole_number
from daskisdf.io.text import excerpt

_MOST_POINTS = 40_000  # as in pw.x
_ROUNDING = 1e-3  # of a coordinate with three decimals
# Where pw.x puts its letters, by ibrav, in 24ths of the reciprocal vectors.
_LETTERS: dict[int, dict[str, tuple[int, int, int]]] = {
    1: {"X": (0, 12, 0), "M": (12, 12, 0), "R": (12, 12, 12)},
    2: {"X": (0, 12, 12), "L": (0, 12, 0), "W": (-6, 12, 6), "K": (-9, 9, 0), "U": (0, 15, 9)},
    3: {"H": (12, 12, -12), "N": (12, 0, -12), "P": (18, 6, -6)},
    4: {"A": (0, 0, 12), "M": (12, 0, 0), "L": (12, 0, 12), "K": (16, -8, 0), "H": (16, -8, 12)},
    6: {"X": (0, 12, 0), "M": (12, 12, 0), "Z": (0, 0, 12), "R": (0, 12, 12), "A": (12, 12, 12)},
}


@dataclass(frozen=True)
class Listed:
    """Fractional k-points. Along each axis, rounding may have moved them by `tolerance`."""

    points: np.ndarray
    weights: np.ndarray
    tolerance: np.ndarray


def automatic_mesh(card: Card) -> tuple[list[int], list[int]]:
    """The sizes and the shifts of K_POINTS automatic."""
    words = [word for row in _rows(card) for word in row.words]
    numbers = [n for n in map(whole_number, words[:6]) if n is not None]
    if len(numbers) < 6 or min(numbers[:3]) < 1 or max(numbers[3:]) > 1:
        raise card.line.error("expected a line of three mesh sizes and three shifts, 0 or 1")
    return numbers[:3], numbers[3:]


def listed_points(found: PwInput, card: Card) -> Listed:
    """The points of a list, of a path (_b) or of a plane (_c)."""
    if card.option == "gamma":
        return Listed(np.zeros((1, 3)), np.ones(1), np.zeros(3))
    unit, _, form = (card.option or "tpiba").partition("_")
    if unit not in ("tpiba", "crystal") or form not in ("", "b", "c"):
        raise card.line.error(
            "a list of k-points is in tpiba or crystal, which may end in _b or _c"
        )
    has_group = found.card("ATOMIC_POSITIONS").option == "crystal_sg"
    ibrav = read_space_group(found).ibrav if has_group else found.integer("ibrav", 0)
    cell, alat = read_cell(found, ibrav)
    to_fractions = cell.T / alat if unit == "tpiba" else np.eye(3)

    rows, points, weights = _counted_rows(card), [], []
    for row in rows:
        is_named = form == "b" and row.words[0][0].isalpha()
        point = _named(row, ibrav) if is_named else row.vector("a k-point") @ to_fractions
        if len(row.words) < (size := 2 if is_named else 4):
            raise row.error(f"expected {'a number of points' if form else 'a weight'} at the end")
        weight = row.value(row.words[size - 1], "the weight")
        if not 0 <= weight < 1e15 or np.abs(point).max() > 1000:
            raise row.error("a weight cannot be negative, nor a k-point so far out")
        points.append(point)
        weights.append(weight)
    tolerance = _ROUNDING * np.abs(to_fractions).sum(axis=0)
    if not form:
        return Listed(np.array(points), np.array(weights), tolerance)
    filled = (_path if form == "b" else _plane)(card, np.array(points), list(map(round, weights)))
    return Listed(filled, np.ones(len(filled)), tolerance)


def _rows(card: Card) -> list[Line]:
    """Commas may part the numbers, but one between two digits may be a decimal comma."""
    rows = (
        Line(row.number, re.sub(r",(?!\d)|(?<!\d),", " ", row.text))
        if len(row.words) > 3
        else Line(row.number, row.text.replace(",", " "))
        for row in card.rows
    )
    return [row for row in rows if row.words]


def _counted_rows(card: Card) -> list[Line]:
    first, *rows = _rows(card) or [card.line]
    count = whole_number(first.words[0])
    if not count or count > _MOST_POINTS or first.has_vector():
        raise first.error(
            f"a list starts with the number of its k-points, from 1 to {_MOST_POINTS}; "
            "for a mesh, write K_POINTS automatic"
        )
    if len(rows) < count or any(row.has_vector() for row in rows[count:]):
        raise first.error(f"the list should have {count} k-points, but has {len(rows)} lines")
    return rows[:count]


def _named(row: Line, ibrav: int) -> np.ndarray:
    letters = {"gG": (0, 0, 0), **_LETTERS.get(ibrav, {})}
    if row.words[0] not in letters:
        raise row.error(
            f"with ibrav = {ibrav} the point {excerpt(row.words[0])} is not known here, only "
            f"{', '.join(letters)}; give its coordinates"
        )
    return np.array(letters[row.words[0]]) / 24


def _path(card: Card, corners: np.ndarray, counts: list[int]) -> np.ndarray:
    """So many steps from each corner to the next; none is a jump."""
    _check_size(card, sum(counts[:-1]))
    stretches = [
        np.linspace(start, end, max(count, 1), endpoint=False)
        for start, end, count in zip(corners, corners[1:], counts, strict=False)
    ]
    return np.concatenate([*stretches, corners[-1:]])


def _plane(card: Card, corners: np.ndarray, counts: list[int]) -> np.ndarray:
    if len(corners) != 3 or min(counts[1:]) < 2:
        raise card.line.error("a plane needs three corners, the last two with 2 or more points")
    _check_size(card, counts[1] * counts[2])
    first, second = (np.linspace(0, corners[n] - corners[0], counts[n]) for n in (1, 2))
    return (corners[0] + first[:, None] + second).reshape(-1, 3)


def _check_size(card: Card, count: int) -> None:
    if count > _MOST_POINTS:
        raise card.line.error(f"this makes {count} k-points, and the limit is {_MOST_POINTS}")
