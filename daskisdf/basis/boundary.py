"""The geometry of open boundaries: where the vacuum is, and what it leaves of a crystal's traits.

`axes` are the open ones, `Settings.open_axes`: none, the third for a slab, or all three.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.symmetry import Symmetry
from daskisdf.errors import InputError
from daskisdf.structure import Structure
from daskisdf.units import BOHR

Axes = tuple[int, ...]
_Ionic = tuple[float, np.ndarray, np.ndarray]

_LEAST_GAP = 2.0 / BOHR  # a thinner layer without atoms is crossed by bonds
_FAR = 400.0  # bohr; twice the reach of any dispersion correction
_ORDINALS = ("first", "second", "third")


def heights(cell: np.ndarray) -> np.ndarray:
    """The distance between the two faces that each axis joins."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def vacuum(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the width of the widest layer without atoms, as fractions of each axis."""
    layers = np.sort(structure.fractional % 1, axis=0)
    gaps = np.diff(layers, axis=0, append=layers[:1] + 1)
    return (layers + gaps / 2)[gaps.argmax(axis=0), range(3)], gaps.max(axis=0)


def gathered(structure: Structure, axes: Axes) -> Structure:
    """With what the open faces cut apart joined again; a molecule gets its least skew cell."""
    if len(axes) == 3:
        structure = replace(structure, cell=np.array(minkowski_reduce(structure.cell)[0]))
    shifts = np.floor(structure.fractional - vacuum(structure)[0]) * np.isin(range(3), axes)
    return structure.moved_to(structure.positions - shifts @ structure.cell)


def require_vacuum(structure: Structure, axes: Axes) -> None:
    if not axes:
        return
    structure = gathered(structure, axes)
    gaps = vacuum(structure)[1] * heights(structure.cell)
    if (least := gaps[list(axes)].min()) >= _LEAST_GAP:
        return
    found = f"the widest layer without atoms is {least * BOHR:.1f} A thick"
    if len(axes) == 3:
        raise InputError(
            f"boundary = isolated needs vacuum on all sides, but in one direction {found}. Enlarge "
            "the box, or choose the boundary slab or periodic."
        )
    advice = "Lengthen that axis, or choose the boundary periodic."
    if gaps.max() > 2 * _LEAST_GAP:
        advice = f"The vacuum lies along the {_ORDINALS[gaps.argmax()]}: make that axis the third."
    raise InputError(f"boundary = slab needs vacuum along the third axis, but {found}. {advice}")


def without_images(term: Callable[[Structure], _Ionic], structure: Structure, axes: Axes) -> _Ionic:
    """The energy, forces and stress of a short-ranged `term`, with the images out of its reach."""
    if not axes:
        return term(structure)
    joined = gathered(structure, axes)
    factors = 1 + np.ceil(_FAR / heights(joined.cell)) * np.isin(range(3), axes)
    energy, forces, stress = term(replace(joined, cell=factors[:, None] * joined.cell))
    return energy, forces, stress * factors.prod()


def periodic_part(stress: np.ndarray, cell: np.ndarray, axes: Axes) -> np.ndarray:
    """The `stress` within the periodic directions. A strain of the vacuum deforms nothing."""
    if not axes:
        return stress
    periodic = np.delete(cell, axes, axis=0)
    projector = np.linalg.pinv(periodic) @ periodic
    return projector @ stress @ projector


def allowed(crystal: Symmetry, axes: Axes) -> Symmetry:
    """The operations that take periodic directions into periodic ones."""
    mixing = np.delete(crystal.rotations[:, list(axes)], axes, axis=2)
    return crystal.subgroup(np.count_nonzero(mixing, axis=(1, 2)) == 0)
