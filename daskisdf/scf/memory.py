"""The peak memory of a calculation, from the sizes of its arrays.

The numbers of copies are counted from the code, and checked by the benchmark's table of memory.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ase.data import atomic_numbers

from daskisdf.basis.kpoints import KPoints
from daskisdf.exchange.isdf.kmesh.pairs import points_factor
from daskisdf.exchange.isdf.local import fits_locally
from daskisdf.exchange.selection import SELECTION
from daskisdf.functionals import functional_for
from daskisdf.isdf.local import NEIGHBOURS_PER_RANK
from daskisdf.parallel.layouts import Layout
from daskisdf.pseudo import Pseudopotential
from daskisdf.settings import Settings
from daskisdf.structure import Structure

_PROCESS = 170e6
# Bytes per point of the density's grid: always held, added by the mixer, and by a potential.
_PER_POINT, _PER_POINT_MIXING, _PER_POINT_PASSING = 110, 100, 120
# Sets of orbitals that are always held, that a hybrid adds, and that an iteration works with.
_EIGENSOLVER_SETS, _MINIMIZER_SETS = (5, 3, 12), (1, 2, 7)
# Below this tolerance, in Ha per electron, an SCF ends in double precision.
_DOUBLE_BELOW = 2.5e-10
# The arrays of one tile of points by the exchange grid that exist at once.
_TILE_COPIES = 3
# The automatic exchange cutoff over ecut, and rank. Compact 2p and 3d shells differ in both.
_SOFT, _HARD = (1.0, SELECTION.rank), (1.6, 9)
_HARD_ELEMENTS = (*range(6, 11), *range(21, 31))


@dataclass(frozen=True)
class Counts:
    """What the size of the arrays follows from. Bands are those of one spin and k-point."""

    bands: int
    occupied: int
    mesh: KPoints
    spins: int
    real: bool
    plane_waves: int
    grid_points: int
    number: int = 4  # the bytes of a real number

    @property
    def kpoints(self) -> int:
        return len(self.mesh.kpoints)

    def on(self, points: float) -> float:
        """The bytes of one spin's orbitals on so many points."""
        return self.kpoints * self.bands * points * self.number * (1 if self.real else 2)


def peak_memory(
    settings: Settings,
    structure: Structure,
    pseudos: Mapping[str, Pseudopotential],
    counts: Counts,
    method: str,
    past_steps: int,
) -> int:
    """Bytes for one SCF on threads. Each worker process of a cluster adds its own `_PROCESS`."""
    layout, spins, sets = Layout.for_workers(), counts.spins, counts.spins * counts.kpoints
    tolerance = (settings.tolerance or math.inf) * len(structure) / max(2 * counts.occupied, 1)
    counts = replace(counts, number=8 if tolerance < _DOUBLE_BELOW else 4)
    one_set, points = spins * counts.on(counts.plane_waves), spins * counts.grid_points
    projectors = sum(
        len(shell.coupling) * (2 * shell.l + 1)
        for symbol in structure.symbols
        for shell in pseudos[symbol].projectors
    )
    kept, by_hybrid, working = _MINIMIZER_SETS if past_steps else _EIGENSOLVER_SETS
    held = (kept + 2 * max(past_steps - 1, 0) + projectors / counts.bands / spins) * one_set
    held += (_PER_POINT + _PER_POINT_MIXING * (not past_steps)) * points
    # Small k-points are solved one on each core, and large ones all in step.
    whole = (
        not past_steps and layout.parts(counts.bands * counts.plane_waves, counts.number, sets) == 1
    )
    passing = working * one_set * (min(layout.cores / sets, 1) if whole else 1)
    passing += _PER_POINT_PASSING * points
    if functional_for(settings).is_hybrid:
        fit, building = _exchange(settings, structure, method, counts, layout)
        held, passing = held + by_hybrid * one_set, max(passing, spins * fit + building)
    return round(_PROCESS + held + passing)


def _exchange(
    settings: Settings, structure: Structure, method: str, counts: Counts, layout: Layout
) -> tuple[float, float]:
    """The bytes of one spin's fit, and those that applying it adds."""
    hard = any(atomic_numbers[symbol] in _HARD_ELEMENTS for symbol in structure.species)
    (factor, rank), cutoff = _HARD if hard else _SOFT, settings.exchange_cutoff
    if isinstance(cutoff, str):
        cutoff = settings.ecut * (4 if cutoff == "full" else factor)
    grid = counts.grid_points * (cutoff / settings.ecut_density) ** 1.5
    on_grid, chunks = counts.on(grid), layout.cores * layout.chunk_bytes
    if method == "exact":
        return 0.0, min(3 * on_grid, 2 * chunks)
    rank, mesh = rank if isinstance(settings.rank, str) else settings.rank, math.prod(settings.kpts)
    points = rank * math.sqrt(counts.bands * counts.occupied) * points_factor(mesh)
    vector = grid * counts.number
    fit, building = on_grid + counts.on(points) * 8 / counts.number, 2 * on_grid
    tile = layout.tiles(max(round(points), 1))[0] * vector
    if mesh > 1 or any(settings.kpts_shift):
        # A wedge has more than its share of the points, since some lie on axes and planes.
        order = len(counts.mesh.group)
        per_kpoint = min(tile, points * vector) * (1.5 / order if order > 1 else 1)
        kernel = min(mesh * per_kpoint, chunks / 2)
        potentials = kernel * math.prod(settings.qpts or settings.kpts) / mesh
        return fit + points * vector, building + points * vector + kernel + 3 * potentials
    if fits_locally(settings, counts.bands):
        potentials = min(points * vector, chunks) + min(layout.cores * 200 * vector, chunks / 2)
        return fit + min(NEIGHBOURS_PER_RANK * rank, points) * vector, building + potentials
    # A global Theta lies in plane waves, half the grid, and its solve holds two more such arrays.
    solving = points * vector + 4 * points**2
    return fit + points * vector / 2, max(building + _TILE_COPIES * tile, solving)
