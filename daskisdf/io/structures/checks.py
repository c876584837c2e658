"""What every structure must satisfy, wherever it came from."""

import itertools

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import minkowski_reduce

from daskisdf.errors import InputError

MAX_ATOMS = 200_000
MAX_LENGTH = 1e6  # angstrom
OVERLAP = 0.5  # angstrom
OVERLAP_IN_HYDROGEN = 0.25  # leaves room for the repulsive wall of H2 and for dense hydrogen
_MIN_FLATNESS = 1e-6  # volume over the product of the edges
_PAIRS_WITHOUT_TREE = 200_000  # fewer distances than this take less time than importing SciPy


def check_atoms(atoms: Atoms) -> None:
    """Raise InputError unless `atoms` is a periodic structure that can be computed."""
    check_count(len(atoms))
    unknown = np.flatnonzero((atoms.numbers < 1) | (atoms.numbers >= len(chemical_symbols)))
    if unknown.size:
        raise InputError(
            f"Atom {unknown[0] + 1} is a dummy (atomic number {atoms.numbers[unknown[0]]}). "
            "Remove it or give its element."
        )
    check_cell(atoms.cell.array)
    check_values(atoms)
    distance, first, second = closest_pair(atoms)
    if distance < (OVERLAP_IN_HYDROGEN if (atoms.numbers == 1).all() else OVERLAP):
        one, other = (f"{index + 1} ({atoms.symbols[index]})" for index in (first, second))
        pair = f"Atoms {one} and {other}" if first != second else f"Atom {one} and its own image"
        raise InputError(
            f"{pair} overlap: they are {distance:.3f} angstrom apart, periodic images included. "
            "Check the units and the cell, and look for an atom given twice or on opposite faces."
        )


def check_count(count: int) -> None:
    if count < 1:
        raise InputError("The structure has no atoms.")
    if count > MAX_ATOMS:
        raise InputError(f"{count} atoms are too many: the limit is {MAX_ATOMS} atoms.")


def check_cell(cell: np.ndarray) -> None:
    if not (np.abs(cell) <= MAX_LENGTH).all():
        raise InputError(f"The cell must be finite and under {MAX_LENGTH:g} angstrom. Check it.")
    lengths = np.linalg.norm(cell, axis=1)
    if not lengths.all():
        what = "no cell" if not lengths.any() else "no cell vector in some direction"
        raise InputError(
            f"The structure has {what}, and plane waves need a periodic box. Give one with "
            "--cell or --vacuum (in Python: read_structure(..., vacuum=5), atoms.center(vacuum=5))."
        )
    if lengths.min() < 1e-3 or abs(np.linalg.det(cell / lengths[:, None])) < _MIN_FLATNESS:
        raise InputError("The cell has no volume: its vectors lie in a plane or vanish. Check it.")


def min_distance(atoms: Atoms) -> float:
    """The shortest distance between two atoms in angstrom, periodic images included."""
    return closest_pair(atoms)[0]


def closest_pair(atoms: Atoms) -> tuple[float, int, int]:
    """The shortest distance and the indices of its atoms, in time proportional to their number."""
    cell = np.array(minkowski_reduce(atoms.cell.array)[0])
    inverse = np.linalg.inv(cell)
    fractional = (atoms.positions @ inverse) % 1.0

    # Many copies of one point would make the tree quadratic.
    order = np.lexsort(fractional.T)
    repeats = np.flatnonzero((fractional[order[1:]] == fractional[order[:-1]]).all(axis=1))
    if repeats.size:
        return 0.0, int(order[repeats[0]]), int(order[repeats[0] + 1])

    # No arrangement keeps atoms further apart than close packing, or than a lattice vector.
    packed = np.cbrt(np.sqrt(2) * abs(np.linalg.det(cell)) / len(atoms))
    reach = 1.001 * min(packed, np.linalg.norm(cell, axis=1).min())
    margin = reach * np.linalg.norm(inverse, axis=0)
    images, owners = [], []
    for shift in itertools.product(*(range(-n, n + 1) for n in np.ceil(margin).astype(int))):
        moved = fractional + shift
        near = np.flatnonzero((np.abs(moved - 0.5) <= 0.5 + margin).all(axis=1))
        images.append(moved[near] @ cell)
        owners.append(near)

    distances, neighbours = _two_nearest(fractional @ cell, np.concatenate(images))
    atom = int(distances[:, 1].argmin())
    pair = sorted(np.concatenate(owners)[neighbours[atom]])
    return float(distances[atom, 1]), int(pair[0]), int(pair[1])


def _two_nearest(points: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances to, and indices of, each point's own place in `images` and its nearest other."""
    if len(points) * len(images) > _PAIRS_WITHOUT_TREE:
        from scipy.spatial import KDTree

        return KDTree(images).query(points, k=2)
    distances = np.linalg.norm(points[:, None] - images, axis=2)
    nearest = np.argpartition(distances, 1, axis=1)[:, :2]
    return np.take_along_axis(distances, nearest, axis=1), nearest


def check_values(atoms: Atoms) -> None:
    valid = {
        "position": np.abs(atoms.positions) <= MAX_LENGTH,
        "mass": np.isfinite(atoms.get_masses()) & (atoms.get_masses() > 0),
        "velocity": np.isfinite(atoms.get_momenta()),
        "magnetic moment": np.isfinite(atoms.get_initial_magnetic_moments()),
    }
    for name, good in valid.items():
        if not good.all():
            raise InputError(
                f"The {name} of atom {np.nonzero(~good)[0][0] + 1} is not a finite number "
                "in the physical range. Correct it."
            )
