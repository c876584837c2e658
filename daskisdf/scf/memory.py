"""The peak memory of a calculation, from the sizes of its arrays.

The numbers of copies are counted from the code, and checked by the benchmark's table of memory.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ase.data import atomic_numbers

from daskisdf.exchange.isdf.kmesh.fit import points_factor
from daskisdf.exchange.isdf.local import fits_locally
from daskisdf.functionals import functional_for
from daskisdf.parallel.layouts import Layout
from daskisdf.pseudo import Pseudopotential
from daskisdf.settings import Settings
from daskisdf.structure import Structure

_PROCESS = 190e6
_BYTES_PER_GRID_POINT = 330
# Sets of orbitals that are always held, that a hybrid adds, and that the eigensolver works with.
_KEPT, _KEPT_BY_HYBRID, _SOLVING = 4, 3, 12
# Below this tolerance, in Ha per electron, an SCF ends in double precision.
_DOUBLE_BELOW = 2.5e-10
_TYPICAL_RANK = 13
_NEIGHBOURS_PER_RANK = 24
# The arrays of one tile of points by the exchange grid that exist at once.
_TILE_COPIES = 3
# The automatic exchange cutoff over ecut. Compact 2p and 3d shells need the higher one.
_SOFT_CUTOFF, _HARD_CUTOFF = 1.0, 1.6
_HARD_ELEMENTS = (*range(6, 11), *range(21, 31))


@dataclass(frozen=True)
class Counts:
    """What the size of the arrays follows from. Bands are those of one spin and k-point."""

    bands: int
    occupied: int
    kpoints: int
    spins: int
    real: bool
    plane_waves: int
    grid_points: int
    number: int = 4  # the bytes of a real number

    def on(self, points: float) -> float:
        """The bytes of one spin's orbitals on so many points."""
        return self.kpoints * self.bands * points * self.number * (1 if self.real else 2)


def peak_memory(
    settings: Settings,
    structure: Structure,
    pseudos: Mapping[str, Pseudopotential],
    orbitals: Counts,
    method: str,
) -> int:
    """Bytes for one SCF on threads. Each worker process of a cluster adds its own `_PROCESS`."""
    layout, spins, bands = Layout.for_workers(), orbitals.spins, orbitals.bands
    tolerance = (settings.tolerance or math.inf) * len(structure) / max(2 * orbitals.occupied, 1)
    orbitals = replace(orbitals, number=8 if tolerance < _DOUBLE_BELOW else 4)
    one_set, sets = spins * orbitals.on(orbitals.plane_waves), spins * orbitals.kpoints
    projectors = sum(
        len(shell.coupling) * (2 * shell.l + 1)
        for symbol in structure.symbols
        for shell in pseudos[symbol].projectors
    )
    held = _KEPT * one_set + orbitals.on(orbitals.plane_waves) * projectors / bands
    # Small k-points are solved one on each core, and large ones all in step.
    whole = layout.parts(bands * orbitals.plane_waves, orbitals.number, sets) == 1
    passing = _SOLVING * one_set * (min(layout.cores / sets, 1) if whole else 1)
    if functional_for(settings).exact_fraction:
        points = orbitals.grid_points * _exchange_share(settings, structure)
        fit, building = _exchange(settings, method, orbitals, points, layout)
        held += _KEPT_BY_HYBRID * one_set + spins * fit
        passing = max(passing, building)
    return round(_PROCESS + spins * _BYTES_PER_GRID_POINT * orbitals.grid_points + held + passing)


def _exchange_share(settings: Settings, structure: Structure) -> float:
    """The points of the exchange grid over those of the density's."""
    cutoff, full = settings.exchange_cutoff, settings.density_cutoff or 4 * settings.ecut
    if isinstance(cutoff, str):
        hard = any(atomic_numbers[symbol] in _HARD_ELEMENTS for symbol in structure.species)
        automatic = _HARD_CUTOFF if hard else _SOFT_CUTOFF
        cutoff = settings.ecut * (4 if cutoff == "full" else automatic)
    return (cutoff / full) ** 1.5


def _exchange(
    settings: Settings, method: str, orbitals: Counts, grid: float, layout: Layout
) -> tuple[float, float]:
    """The bytes of one spin's fit, which lasts between builds, and those that a build adds."""
    on_grid = orbitals.on(grid)
    if method == "exact":
        return 0.0, min(3 * on_grid, layout.cores * 2 * layout.chunk_bytes)
    rank = _TYPICAL_RANK if isinstance(settings.rank, str) else settings.rank
    mesh = math.prod(settings.kpts)
    points = rank * math.sqrt(orbitals.bands * orbitals.occupied) * points_factor(mesh)
    vector = grid * orbitals.number
    fit = on_grid + orbitals.on(points) * 8 / orbitals.number
    building = 2 * on_grid
    tile = layout.tiles(max(round(points), 1))[0] * vector
    if mesh > 1 or any(settings.kpts_shift):
        potentials = min(2 * orbitals.kpoints * tile, layout.cores * layout.chunk_bytes / 2)
        return fit + points * vector, building + 2 * (points * vector + potentials)
    building += _TILE_COPIES * tile
    if fits_locally(settings, orbitals.bands):
        return fit + min(_NEIGHBOURS_PER_RANK * rank, points) * vector, building
    # A global Theta lies in plane waves, half the grid, and its solve holds two more such arrays.
    return fit + points * vector / 2, max(building, points * vector + 4 * points**2)
