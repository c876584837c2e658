"""Where symmetry changes pw.x's energy: through its k-points and its FFT grid."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce
from scipy.spatial import KDTree

_TOLERANCE = 1e-5  # of fractional coordinates, as in pw.x
_DENOMINATORS = (2, 3, 4, 6)  # pw.x knows translations of 1/n of a cell vector only
_MAX_ATOMS = 2000  # a larger cell with symmetry is a supercell, whose grid it does not change
_SUSPECTS = 8


def lattice_rotations(cell: np.ndarray) -> list[np.ndarray]:
    """The lattice's point group, as matrices that act on rows of fractional coordinates."""
    reduced, change = map(np.array, minkowski_reduce(cell))
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    squares = np.sum((steps @ reduced) ** 2, axis=1)
    metric = reduced @ reduced.T
    scale = np.sqrt(np.outer(np.diag(metric), np.diag(metric)))
    options = [steps[np.abs(squares / square - 1) < _TOLERANCE] for square in np.diag(metric)]
    turns = np.array(list(itertools.product(*options)))
    strain = np.abs((turns @ metric @ turns.transpose(0, 2, 1) - metric) / scale).max(axis=(1, 2))
    return list(np.round(np.linalg.inv(change) @ turns[strain < _TOLERANCE] @ change))


def is_symmetric_mesh(cell: np.ndarray, mesh: Sequence[int], shift: Sequence[int]) -> bool:
    """Whether every rotation of the lattice maps the k-mesh onto itself."""
    sizes, half = np.array(mesh), np.array(shift) / 2
    points = (np.vstack([np.zeros(3), np.eye(3)]) + half) / sizes  # these span the mesh
    moved = np.array([points @ turn.T * sizes - half for turn in lattice_rotations(cell)])
    return bool(np.abs(_wrapped(moved)).max() < _TOLERANCE)


@dataclass(frozen=True)
class Symmetry:
    """The rotations that pw.x finds in a crystal, and the denominators of their translations."""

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


def find_symmetry(atoms: Atoms, *, symmorphic: bool = False) -> Symmetry:
    if len(atoms) > _MAX_ATOMS:
        return Symmetry(np.eye(3)[None], np.ones((1, 3), dtype=int))
    crystal = _Crystal(atoms)
    sites, like_first = crystal.sites, crystal.kinds == crystal.kinds[0]
    # In a supercell pw.x seeks no translations.
    translations = sites[like_first][1:] - sites[0]
    symmorphic = symmorphic or any(crystal.is_kept_by(np.eye(3), x) for x in translations)
    allowed = np.array([1] if symmorphic else [1, *_DENOMINATORS])
    rotations, denominators = [], []
    for rotation in lattice_rotations(atoms.cell.array):
        shifts = _wrapped(sites[0] - sites[like_first] @ rotation)
        fits = np.abs(np.abs(shifts)[..., None] - 1 / allowed % 1) < _TOLERANCE
        for index in np.flatnonzero(fits.any(axis=2).all(axis=1)):
            if crystal.is_kept_by(rotation, shifts[index]):
                rotations.append(rotation)
                denominators.append(fits[index] @ allowed)
                break
    return Symmetry(np.array(rotations), np.array(denominators))


class _Crystal:
    def __init__(self, atoms: Atoms) -> None:
        self.sites = atoms.get_scaled_positions()
        species = atoms.numbers + 1j * atoms.get_initial_magnetic_moments()
        self.kinds = np.unique(species, return_inverse=True)[1]
        self._tree = KDTree(self.sites, boxsize=1)
        self._kinds_or_none = np.append(self.kinds, -1)
        self._suspects = self.sites[:1]

    def is_kept_by(self, rotation: np.ndarray, shift: np.ndarray) -> bool:
        # A defect spoils nearly every operation, so look first where the last one failed.
        if self._changes(self._suspects, self._suspects @ rotation + shift).any():
            return False
        images = self.sites @ rotation + shift
        wrong = np.flatnonzero(self._changes(self.sites, images))[:_SUSPECTS]
        if wrong.size:
            self._suspects = np.concatenate([self.sites[wrong], images[wrong]])
        return not wrong.size

    def _changes(self, points: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Whether another kind of atom, or none, sits at each image than at its point."""
        _, nearest = self._tree.query([points, images], p=np.inf, distance_upper_bound=_TOLERANCE)
        before, after = self._kinds_or_none[nearest]
        return before != after


def _wrapped(fractional: np.ndarray) -> np.ndarray:
    return fractional - np.round(fractional)
