"""The cutoffs and the meshes of k-points that a convergence scan climbs."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from daskisdf.basis.boundary import heights, vacuum
from daskisdf.pseudo import Pseudopotential
from daskisdf.pseudo.atom import least_cutoff
from daskisdf.structure import Structure
from daskisdf.units import BOHR

Mesh = tuple[int, int, int]


@dataclass(frozen=True)
class LadderOptions:
    # Round numbers about a fifth apart. Shorter steps would take a slow decay for convergence.
    cutoffs: tuple[float, ...] = (
        *(4, 5, 6, 8, 10, 12, 15, 18, 22, 26, 30, 35, 42, 50, 60, 70, 85, 100, 120, 145, 175),
        *(210, 250, 300, 360, 430, 520, 620, 750, 900),
    )
    kpoints: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 24, 28, 33, 40, 48, 60, 75)
    first_cutoff: float = 0.75  # of the least that the atoms need; below it bands may cross
    coarse_period: float = 10 / BOHR  # of the supercell of a mesh that gives the right state
    first_mesh: float = 0.6  # of that mesh; on a coarser one an insulator may lose its gap
    # A layer without atoms is vacuum if it is wider than that of graphite or of a dichalcogenide,
    # and than so many covalent radii, which keeps caesium a crystal.
    least_vacuum: float = 4 / BOHR
    vacuum_radii: float = 3.0


LADDER = LadderOptions()


def cutoffs(pseudos: Iterable[Pseudopotential], given: float | None, most: float) -> list[float]:
    """In Ha. A `given` cutoff takes the place of the nearest, and is never left out as too low."""
    first = LADDER.first_cutoff * max(map(least_cutoff, pseudos))
    rungs = np.array(LADDER.cutoffs, dtype=float)
    if given:
        rungs[abs(np.log(rungs / given)).argmin()] = given
    return [float(x) for x in rungs if (x >= first or x == given) and x <= most * (1 + 1e-9)]


def sampled_axes(structure: Structure, open_axes: tuple[int, ...]) -> np.ndarray:
    """Whether each axis takes k-points: not across an open boundary, nor across vacuum."""
    radius = max(covalent_radii[atomic_numbers[symbol]] for symbol in structure.species) / BOHR
    widths = vacuum(structure)[1] * heights(structure.cell)
    is_vacuum = widths > max(LADDER.least_vacuum, LADDER.vacuum_radii * radius)
    return ~is_vacuum & ~np.isin(range(3), open_axes)


def meshes(structure: Structure, axes: np.ndarray, most: int) -> list[Mesh]:
    """Ever finer meshes, each about evenly spaced along the `axes`."""
    lengths = axes / heights(structure.cell)
    first = min(LADDER.first_mesh * max(coarse_mesh(structure, axes)), most)
    return [_mesh(n * lengths / lengths.max()) for n in LADDER.kpoints if first <= n <= most]


def coarse_mesh(structure: Structure, axes: np.ndarray) -> Mesh:
    """The mesh on which the cutoff is scanned."""
    return _mesh(axes * LADDER.coarse_period / heights(structure.cell))


def _mesh(counts: np.ndarray) -> Mesh:
    # The slack gives axes of nearly one length the same count.
    first, second, third = (max(int(n), 1) for n in np.ceil(counts - 0.27))
    return first, second, third
