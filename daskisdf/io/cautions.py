"""Settings with which a run succeeds and means little: a low cutoff, and too few k-points."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii, vdw_radii

from daskisdf.settings import Settings
from daskisdf.units import HARTREE

_SHORT_PERIOD = 8.0  # angstrom; below it even the bands of an insulator are far from flat
_BOND = 1.35  # times the covalent radii: joins metals and salts, but not hydrogen bonds
_NOBLE_GASES, _CONTACT = (2, 10, 18, 36, 54, 86), 1.1  # times their van der Waals radii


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
            "softer pseudopotentials, such as PseudoDojo's or SG15."
        )
    if settings.kpts == (1, 1, 1) and not any(settings.kpts_shift) and (period := _period(atoms)):
        found.append(
            f"The Gamma point alone samples this small crystal poorly: it repeats after "
            f"{period:.1f} A. Give a mesh of k-points with kpts, or take a supercell."
        )
    return found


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
