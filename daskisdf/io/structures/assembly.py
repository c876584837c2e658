"""From what a reader found to an ase.Atoms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers
from numpy.typing import ArrayLike

from daskisdf.errors import InputError
from daskisdf.io.structures.checks import check_count
from daskisdf.io.structures.lines import ISOTOPES
from daskisdf.io.system import constraints_of

_LONGEST_TITLE = 200


class NoSuchFrameError(InputError):
    """The file holds fewer frames."""


@dataclass(frozen=True)
class Request:
    """What the user said about a file beyond its name."""

    frame: int | None = None
    species: tuple[str, ...] = ()

    def choose(self, count: int, what: str = "frames") -> tuple[int, list[str]]:
        """The index of the frame to read among `count`, and a note that says which it is."""
        index = -1 if self.frame is None else self.frame
        if not -count <= index < count:
            raise NoSuchFrameError(
                f"there is no frame {index}: the file holds {count}, numbered from 0 "
                "(-1 is the last)."
            )
        index %= count
        note = (
            f"The file holds {count} {what}; took frame {index} (counted from 0"
            f"{', the last' if index == count - 1 else ''}). Choose another with --frame."
        )
        return index, [note] if count > 1 else []


def assemble(
    symbols: Sequence[str],
    positions: ArrayLike,
    cell: ArrayLike | None,
    notes: Sequence[str] = (),
    title: str = "",
) -> Atoms:
    """Atoms from Cartesian positions in angstrom. D and T become heavy hydrogen."""
    check_count(len(symbols))
    numbers = [atomic_numbers.get(symbol, 1) for symbol in symbols]
    atoms = Atoms(numbers=numbers, positions=positions, cell=cell, pbc=True)
    if not ISOTOPES.keys().isdisjoint(symbols):
        pairs = zip(symbols, numbers, strict=True)
        atoms.set_masses([ISOTOPES.get(symbol, atomic_masses[z]) for symbol, z in pairs])
    atoms.info["notes"] = list(notes)
    if words := "".join(c if c.isprintable() else " " for c in title[:_LONGEST_TITLE]).split():
        atoms.info["title"] = " ".join(words)
    return atoms


def fix(atoms: Atoms, fixed: np.ndarray, *, along_cell: bool = False) -> None:
    """Hold the (atom, direction) entries of `fixed`: Cartesian, or along the cell vectors."""
    if not fixed.any():
        return
    cell, free = atoms.cell.array, np.zeros_like(fixed)
    scaled = along_cell and np.any(cell != np.diag(np.diag(cell)))
    constraints = constraints_of(free, fixed) if scaled else constraints_of(fixed, free)
    atoms.set_constraint(list(constraints))


def cell_from_parameters(lengths: Sequence[float], angles: Sequence[float]) -> np.ndarray:
    """Cell vectors with a along x and b in the xy plane. Angles are in degrees."""
    alpha, beta, gamma = np.round(np.cos(np.radians(angles)), 15)
    volume_squared = 1 + 2 * alpha * beta * gamma - alpha**2 - beta**2 - gamma**2
    if min(lengths) <= 0 or volume_squared < 1e-12 or not all(0 < x < 180 for x in angles):
        raise InputError(
            f"no cell has the lengths {', '.join(f'{x:g}' for x in lengths)} and the angles "
            f"{', '.join(f'{x:g}' for x in angles)}. Check them."
        )
    sine = np.sqrt(1 - gamma**2)
    third = [beta, (alpha - beta * gamma) / sine, np.sqrt(volume_squared) / sine]
    return np.array([[1, 0, 0], [gamma, sine, 0], third]) * np.array(lengths)[:, None]
