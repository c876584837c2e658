"""The k-points and the FFT grid of a pw.x input."""

import itertools
from collections.abc import Mapping
from typing import Any

from ase import Atoms

from daskisdf.basis.grid import fast_grid, sphere_reach
from daskisdf.io.espresso.symmetry import Symmetry, find_symmetry, is_symmetric_mesh
from daskisdf.io.espresso.syntax import Card, PwInput
from daskisdf.io.structures.lines import whole_number
from daskisdf.units import BOHR

_GAMMA = [1, 1, 1], [0, 0, 0]
_LARGEST_REACH = 500  # a grid beyond this is refused for its size anyway


def read_mesh(
    found: PwInput, atoms: Atoms, overrides: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    """The settings `kpts` and `kpts_shift`."""
    card = found.cards.get("K_POINTS")
    if "kpts" in overrides and (card is None or card.option != "automatic"):
        return {}
    mesh, shift = _mesh_of(card) if card else _GAMMA
    exempt = overrides.keys() & {"kpts", "kpts_shift"} or found.flag("nosym", False)
    if not (exempt or (mesh, shift) == _GAMMA or is_symmetric_mesh(atoms.cell.array, mesh, shift)):
        notes.append(
            "The k-mesh lacks the symmetry of the lattice. pw.x then adds its rotated copies; "
            "daskisdf takes the mesh as it is, like pw.x with nosym = .true. The energies "
            "agree only once the mesh is converged."
        )
    return {"kpts": list(mesh), "kpts_shift": list(shift)}


def read_symmetry(found: PwInput, atoms: Atoms) -> Symmetry | None:
    if found.flag("nosym", False) or found.flag("nosym_evc", False):
        return None
    return find_symmetry(atoms, symmorphic=found.flag("force_symmorphic", False))


def symmetric_grid(atoms: Atoms, symmetry: Symmetry, density_cutoff: float) -> dict[str, Any]:
    """The setting `grid`, where symmetry makes pw.x take more points than the cutoff needs."""
    cell, factors = atoms.cell.array / BOHR, symmetry.grid_factors
    if factors.max() == 1 or sphere_reach(cell, density_cutoff).max() > _LARGEST_REACH:
        return {}
    plain = fast_grid(cell, density_cutoff)
    grid = [
        next(n for n in itertools.count(side) if n % factor == 0 and 30**12 % n == 0)
        for side, factor in zip(plain, factors, strict=True)
    ]
    return {"grid": grid} if grid != list(plain) else {}


def _mesh_of(card: Card) -> tuple[list[int], list[int]]:
    words = [word for row in card.rows for word in row.text.replace(",", " ").split()]
    if card.option == "automatic":
        numbers = [n for n in map(whole_number, words[:6]) if n is not None]
        if len(numbers) < 6 or min(numbers[:3]) < 1 or max(numbers[3:]) > 1:
            raise card.line.error("expected a line of three mesh sizes and three shifts, 0 or 1")
        return numbers[:3], numbers[3:]
    is_one_point = words[:1] == ["1"] and len(card.rows) > 1
    if card.option == "gamma" or (is_one_point and not any(card.rows[1].vector("a k-point"))):
        return _GAMMA
    raise card.line.error(
        "a list of K_POINTS is not supported; use K_POINTS automatic or gamma, or give --kpts"
    )
