"""Settings with which a run succeeds and means little: a low cutoff, few k-points, a small box."""

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.data import covalent_radii, vdw_radii

from daskisdf.basis.boundary import gathered, heights, vacuum
from daskisdf.settings import Settings
from daskisdf.structure import Structure
from daskisdf.units import HARTREE

_SHORT_PERIOD = 8.0  # angstrom; below it even the bands of an insulator are far from flat
_BOND = 1.35  # times the covalent radii: joins metals and salts, but not hydrogen bonds
_NOBLE_GASES, _CONTACT = (2, 10, 18, 36, 54, 86), 1.1  # times their van der Waals radii
# What half an open box needs beyond the atoms' extent, in angstrom: for any density, and for most.
_MARGINS = {"isolated": (1.3, 3.0), "slab": (3.0, 6.0)}
_VACUUM = 5.0  # angstrom; a layer this thick without atoms is no part of a material
_EXCHANGE_RANGE = 4.0  # angstrom; even water has 1e-5 Ha/atom of exchange beyond it


def cautions(atoms: Atoms, settings: Settings) -> list[str]:
    """What the user should hear before trusting this run."""
    from daskisdf.pseudo import find_sources, parse  # late: `check` of a structure needs none
    from daskisdf.pseudo.atom import least_cutoff

    found, ecut = [], settings.ecut
    sources = find_sources(atoms.symbols, settings)
    needs = {symbol: least_cutoff(parse(symbol, source)) for symbol, source in sources.items()}
    hardest = max(needs, key=needs.__getitem__)
    if round(ecut, 2) < (least := needs[hardest]):
        found.append(
            f"The cutoff is too low: the pseudopotential {sources[hardest].name} of {hardest} "
            f"needs at least {least} Ha ({2 * least} Ry, {np.ceil(least * HARTREE):.0f} eV), and "
            f"ecut is {ecut:.3g} Ha. Forces and bond lengths will be wrong. Raise ecut, or take "
            'softer ones: pseudopotentials = "pseudodojo" with ecut = "normal".'
        )
    if settings.kpts == (1, 1, 1) and not any(settings.kpts_shift) and (period := _period(atoms)):
        found.append(
            f"The Gamma point alone samples this small crystal poorly: it repeats after "
            f"{period:.1f} A. Give a mesh of k-points with kpts, or take a supercell."
        )
    return found + _of_box(atoms, settings) + _of_kernel(atoms, settings)


def _of_box(atoms: Atoms, settings: Settings) -> list[str]:
    """What the atoms alone show. The SCF judges an open box again, from its density."""
    structure = Structure(tuple(atoms.symbols), atoms.cell.array, atoms.positions, np.zeros(0))
    if not (axes := settings.open_axes):
        gaps = vacuum(structure)[1] * heights(structure.cell)
        return [
            "This ion feels its images, so its energy depends on the box. "
            'boundary = "isolated" removes them.'
        ] * bool(settings.charge and gaps.min() > _VACUUM)
    structure = gathered(structure, axes)
    # The vectors to the nearest images, or for a slab straight to the next sheet.
    normal = np.linalg.inv(structure.cell)[:, 2:].T
    vectors = structure.cell if len(axes) == 3 else normal / np.sum(normal**2)
    sides = np.linalg.norm(vectors, axis=1)
    extents = np.ptp(structure.positions @ vectors.T, axis=0) / sides
    worst, (least, usual) = np.argmin(sides / 2 - extents), _MARGINS[settings.boundary]
    side, extent = sides[worst], extents[worst]
    return [
        f"The box is too small for boundary = {settings.boundary}: it must be twice as long as the "
        f"density. Where the atoms span {extent:.1f} A it has {side:.1f} A, and needs about "
        f"{2 * (extent + usual):.0f} A. Add vacuum."
    ] * bool(side / 2 < extent + least)


def _of_kernel(atoms: Atoms, settings: Settings) -> list[str]:
    from daskisdf.functionals import functional_for

    divergence = settings.exchange_divergence
    if not functional_for(settings).is_hybrid:
        return []
    if divergence not in ("spherical", "wigner-seitz"):
        return [
            f"With exchange_divergence = {divergence}, as in pw.x, exact exchange still reaches "
            "across the vacuum. Set it to wigner-seitz to remove the images from exchange too."
        ] * bool(settings.open_axes)
    supercell = Cell(np.array(settings.qpts or settings.kpts)[:, None] * atoms.cell.array)
    reach = supercell.minkowski_reduce()[0].lengths().min() / 2
    return [
        f"The cell is too small for the {divergence} kernel, which cuts exchange off at "
        f"{reach:.1f} A. Take a larger cell, or more k-points."
    ] * bool(reach < _EXCHANGE_RANGE and settings.boundary != "isolated")


def _period(atoms: Atoms) -> float | None:
    """The shortest lattice vector along which bonds run on without end, in angstrom, if short."""
    cell, _ = atoms.cell.minkowski_reduce()
    lengths = cell.lengths()
    if lengths.min() >= _SHORT_PERIOD:
        return None
    from ase.neighborlist import primitive_neighbor_list
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    numbers, count = atoms.numbers, len(atoms)
    noble = np.isin(numbers, _NOBLE_GASES)
    radii = _BOND * covalent_radii[numbers]
    radii[noble] = _CONTACT * vdw_radii[numbers[noble]]
    i, j, shifts = primitive_neighbor_list("ijS", [True] * 3, cell, atoms.positions, radii)
    for axis in np.argsort(lengths)[: np.sum(lengths < _SHORT_PERIOD)]:
        # In the cell doubled along this axis, is any atom joined to its own image?
        ends = np.r_[i, i + count], np.r_[j, j + count] + count * np.tile(shifts[:, axis], 2)
        bonds = coo_matrix((np.ones(2 * len(i)), np.mod(ends, 2 * count)), shape=(2 * count,) * 2)
        _, fragments = connected_components(bonds, directed=False)
        if (fragments[:count] == fragments[count:]).any():
            return float(lengths[axis])
    return None
