"""The symmetry that pw.x finds in a crystal, and what rotations do to a mesh of k-points."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import spglib
from ase import Atoms

from daskisdf.basis.kpoints import KPoints, keep_mesh
from daskisdf.basis.symmetry import space_group, surroundings
from daskisdf.io.atoms import structure_of
from daskisdf.io.espresso.syntax import PwInput

IDENTITY = np.eye(3, dtype=int)[None]

_TOLERANCE = 1e-5  # of fractional coordinates, as in pw.x
_DENOMINATORS = (2, 3, 4, 6)  # pw.x knows translations of 1/n of a cell vector only
_MAX_ATOMS = 2000  # a larger cell with symmetry is a supercell, whose grid it does not change


@dataclass(frozen=True)
class Symmetry:
    """The rotations that pw.x finds in a crystal, and the denominators of their translations.

    Rotations act on rows of fractional k-points from the right.
    """

    rotations: np.ndarray
    denominators: np.ndarray

    @property
    def grid_factors(self) -> np.ndarray:
        """The factor in each side of pw.x's grid that lets screws and glides map it to itself."""
        return np.lcm.reduce(self.denominators, axis=0)

    @property
    def has_flat_points(self) -> bool:
        """Whether no direction is left alone, so that gradients may vanish at grid points."""
        return not self.rotations.sum(axis=0).any()


NO_SYMMETRY = Symmetry(IDENTITY, np.ones((1, 3), dtype=int))


@dataclass(frozen=True)
class Usage:
    """What pw.x makes of symmetry in one input.

    It adds the copies of its k-points under the rotations of the `lattice`, and keeps one point of
    those that the `crystal` and `time_reversal` make equal. Its FFT grid has the symmetry `grid`.
    """

    lattice: np.ndarray
    crystal: Symmetry
    grid: Symmetry
    time_reversal: bool = True


def read_usage(found: PwInput, atoms: Atoms) -> Usage:
    time_reversal = not found.flag("noinv", False)
    if found.flag("nosym", False):
        return Usage(IDENTITY, NO_SYMMETRY, NO_SYMMETRY, time_reversal)
    symmetry = find_symmetry(atoms, symmorphic=found.flag("force_symmorphic", False))
    crystal = NO_SYMMETRY if found.flag("nosym_evc", False) else symmetry
    grid = NO_SYMMETRY if found.flag("use_all_frac", False) else symmetry
    return Usage(lattice_rotations(atoms.cell.array), crystal, grid, time_reversal)


def find_symmetry(atoms: Atoms, *, symmorphic: bool = False) -> Symmetry:
    if len(atoms) > _MAX_ATOMS:
        return NO_SYMMETRY
    rotations, translations = _operations(atoms)
    # In a supercell pw.x seeks no translations.
    symmorphic = symmorphic or (rotations == IDENTITY).all(axis=(1, 2)).sum() > 1
    allowed = np.array([1] if symmorphic else [1, *_DENOMINATORS])
    sizes = np.abs(translations - translations.round())
    fits = np.abs(sizes[..., None] - 1 / allowed % 1) < _TOLERANCE
    kept = fits.any(axis=2).all(axis=1) & _are_tried(rotations, atoms.cell.array)
    return Symmetry(rotations[kept], fits[kept] @ allowed)


def lattice_rotations(cell: np.ndarray) -> np.ndarray:
    """The point group that pw.x finds in the lattice."""
    return find_symmetry(Atoms("H", cell=cell)).rotations


def our_rotations(
    atoms: Atoms, mesh: Sequence[int], shift: Sequence[int], q_mesh: Sequence[int]
) -> np.ndarray:
    """The rotations with which daskisdf symmetrises."""
    triples: Any = [tuple(each) for each in (mesh, shift, q_mesh)]
    crystal = space_group(structure_of(atoms))[1]
    return KPoints.reduced(triples[0], triples[1], triples[2], crystal).symmetry.rotations


def _operations(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """The rotations and translations of the space group, within pw.x's tolerance."""
    species = atoms.numbers + 1j * atoms.get_initial_magnetic_moments()
    cell, sites = atoms.cell.array, atoms.get_scaled_positions()
    precision = _TOLERANCE * atoms.cell.lengths().mean()
    kinds = np.unique(species, return_inverse=True)[1]
    crystal: Any = (cell, sites, kinds + len(atoms) * surroundings(cell, sites, precision))
    found = None
    # spglib reports a failure by None or by an error, and warns of the change between them.
    with suppress(spglib.SpglibError), warnings.catch_warnings(action="ignore"):
        found = spglib.get_symmetry(crystal, precision)
    if found is None:
        return IDENTITY, np.zeros((1, 3))
    return found["rotations"].astype(int), found["translations"]


def same_copies(
    one: np.ndarray, other: np.ndarray, mesh: Sequence[int], shift: Sequence[int]
) -> bool:
    """Whether two groups make the same set of rotated copies of the mesh."""
    alike = keep_mesh(one[:, None] @ np.linalg.inv(other), mesh, shift)
    return bool(alike.any(axis=0).all() and alike.any(axis=1).all())


def _are_tried(rotations: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """pw.x tries only the rotations of a cube along x, y and z, and of a hexagon about z."""
    turns = cell.T @ rotations @ np.linalg.inv(cell.T)
    is_whole = np.abs(2 * turns - (2 * turns).round()) < 1e-3
    cubic = np.abs(turns - turns.round()).max(axis=(1, 2)) < 1e-3
    return cubic | ((np.abs(turns[:, 2, 2]) > 1 - 1e-6) & is_whole[:, 0, 0])
