"""From an asymmetric unit and symmetry operations to all the atoms of a cell."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from daskisdf.errors import InputError
from daskisdf.io.structures.checks import MAX_ATOMS, check_cell
from daskisdf.io.text import excerpt

MAX_OPERATIONS = 1536  # a space group has 192 at most; the rest is room for supercells
MAX_IMAGES = 2_000_000  # sites times operations
SAME_SITE = 0.1  # angstrom: covers coordinates rounded to three digits
_TERM = re.compile(r"([+-])(\d{1,9}(?:\.\d*)?|\.\d+)?(?:/([1-9]\d{0,8}))?\*?([xyz])?", re.A)


def parse_triplet(triplet: str) -> np.ndarray:
    """The 3 x 4 affine matrix of an expression such as '-y, x-y, 2/3+z'."""
    parts = "".join(triplet.lower().split()).split(",")
    matrix = np.zeros((3, 4))
    understood = len(parts) == 3
    for row, part in zip(matrix, parts, strict=False):
        for term in re.findall(r"[+-][^+-]*", part if part[:1] in ("+", "-") else "+" + part):
            match = _TERM.fullmatch(term)
            if match is None or not (match[2] or match[4]):
                understood = False
                break
            value = float(match[1] + (match[2] or "1")) / int(match[3] or 1)
            row["xyz".index(match[4]) if match[4] else 3] += value
    if not understood:
        raise InputError(f"{excerpt(triplet)} is not a symmetry operation such as '-y,x-y,z+1/3'")
    return matrix


def operations_of(group: Any) -> np.ndarray:
    """The affine matrices of a gemmi.GroupOps, centring included."""
    return np.array([operation.float_seitz() for operation in group])[:, :3]


def settings_named(name: str, cell: np.ndarray) -> dict[str, np.ndarray]:
    """The operations of each setting that a Hermann-Mauguin symbol or a number may mean."""
    import gemmi

    name = re.sub(r"\s+", " ", name.replace("_", "")).strip()
    if not (name.isascii() and name.isprintable()) or re.fullmatch(r"0+|.{40,}|.*\d{7}.*", name):
        return {}
    name = re.sub(r"(?i)\s*\(origin choice (\d)\)", r":\1", name)
    name = re.sub(r"(?i)(?<=.) ?([SZ])$", lambda m: ":1" if m[1] in "Ss" else ":2", name)
    lengths = np.linalg.norm(cell, axis=1)
    alpha, gamma = (
        np.degrees(np.arccos(cell[1] @ cell[i] / (lengths[1] * lengths[i]))) for i in (2, 0)
    )
    try:
        group = gemmi.find_spacegroup_by_name(name, alpha, gamma)
    except (ValueError, RuntimeError):
        return {}
    if group is None:
        return {}
    groups = [group]
    if ":" not in name and group.ext in ("1", "2", "H", "R"):
        endings = "12" if group.ext in "12" else "HR"
        groups = [gemmi.SpaceGroup(f"{group.hm}:{ending}") for ending in endings]
    found = {group.xhm(): operations_of(group.operations()) for group in groups}
    return {key: value for key, value in found.items() if _fits(value, cell)} or found


def expand(
    symbols: Sequence[str], sites: np.ndarray, operations: np.ndarray, cell: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fractional positions of all atoms, and the index of the site that each comes from.

    A site within rounding of a special position is moved onto it, and a site that repeats an
    image of an earlier one is left out.
    """
    check_cell(cell)
    if len(operations) == 1 and np.array_equal(operations[0], np.eye(3, 4)):
        return sites, np.arange(len(sites))
    if len(sites) * len(operations) > MAX_IMAGES:
        raise InputError(
            f"{len(sites)} sites times {len(operations)} symmetry operations exceed the limit "
            f"of {MAX_IMAGES} on symmetry expansion."
        )
    if not _fits(operations, cell):
        raise InputError(
            "the symmetry operations do not fit the cell's lengths and angles. "
            "Check the space group and its setting."
        )
    bins = np.ceil(np.linalg.norm(cell, axis=1) / (SAME_SITE / 2))
    seen: set[tuple] = set()
    orbits, owners = [], []
    for index, (symbol, site) in enumerate(zip(symbols, sites, strict=True)):
        orbit = _orbit(site, operations, cell)
        keys = {(symbol, *key) for key in (np.round(orbit * bins + 0.1) % bins).tolist()}
        if seen.isdisjoint(keys):
            seen |= keys
            orbits.append(orbit)
            owners += [index] * len(orbit)
        if len(owners) > MAX_ATOMS:
            raise InputError(f"symmetry expansion gives more than the limit of {MAX_ATOMS} atoms.")
    return np.concatenate(orbits), np.array(owners)


def _orbit(site: np.ndarray, operations: np.ndarray, cell: np.ndarray) -> np.ndarray:
    def offsets(points: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset = (points - origin + 0.5) % 1.0 - 0.5
        return offset, np.linalg.norm(offset @ cell, axis=1) < SAME_SITE

    offset, near = offsets(operations @ [*site, 1], site)
    if not near.any():
        raise InputError("the symmetry operations lack 'x,y,z'. Give the whole list.")
    images = operations @ [*(site + offset[near].mean(axis=0)), 1]
    if near.sum() > 1:
        remaining, unique = images, []
        while len(remaining):
            unique.append(remaining[0])
            remaining = remaining[1:][~offsets(remaining[1:], remaining[0])[1]]
        images = np.array(unique)
    return np.round(images, 14) % 1.0


def _fits(operations: np.ndarray, cell: np.ndarray) -> bool:
    """Whether every operation keeps distances, to the precision of a measured cell."""
    rotations = cell.T @ operations[:, :, :3] @ np.linalg.inv(cell.T)
    return bool(np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max() < 0.02)
