"""The space group of a crystal, and the averages of forces and densities over it."""

import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from daskisdf.basis.grid import MILLER_KEY
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.structure import Structure

# An atom may miss its image by this much, in bohr. The force that is lost is about half of it.
PRECISION = 1e-4
# Fractional translations that differ by less are the same.
_SAME = 1e-4
_LARGE_CELL = 100


@dataclass(frozen=True)
class Symmetry:
    """A group of operations x -> R x + t on fractional coordinates, with the identity first.

    Each of `operations` has the nine entries of R and then t. No two have the same R.
    """

    operations: tuple[tuple[float, ...], ...] = ((1, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0),)

    @classmethod
    def of(cls, rotations: np.ndarray, translations: np.ndarray) -> "Symmetry":
        rows = np.hstack([np.reshape(rotations, (-1, 9)), translations])
        return cls(tuple(map(tuple, rows.tolist())))

    def __len__(self) -> int:
        return len(self.operations)

    @cached_property
    def rotations(self) -> np.ndarray:
        return np.array(self.operations)[:, :9].reshape(-1, 3, 3).astype(int)

    @cached_property
    def translations(self) -> np.ndarray:
        return np.array(self.operations, float)[:, 9:]

    @cached_property
    def inverses(self) -> np.ndarray:
        """The index of each operation's inverse."""
        products = self.rotations[:, None] @ self.rotations
        return (products == np.eye(3)).all(axis=(2, 3)).argmax(axis=1)

    def subgroup(self, kept: np.ndarray) -> "Symmetry":
        return Symmetry.of(self.rotations[kept], self.translations[kept])

    def is_like(self, other: "Symmetry") -> bool:
        return np.array_equal(self.rotations, other.rotations) and _are_whole(
            self.translations - other.translations
        )

    def of_atoms(self, structure: Structure, values: np.ndarray) -> np.ndarray:
        """The average over the group of one number, or one Cartesian vector, per atom."""
        if len(self) == 1:
            return values
        sites, total = structure.fractional, np.zeros_like(values)
        operations = (self.rotations, self.translations, self._turns(structure.cell))
        for rotation, translation, turn in zip(*operations, strict=True):
            offsets = (sites @ rotation.T + translation)[:, None] - sites
            images = abs(offsets - offsets.round()).sum(axis=2).argmin(axis=1)
            total[images] += values @ turn if values.ndim == 2 else values
        return total / len(self)

    def of_tensor(self, cell: np.ndarray, tensor: np.ndarray) -> np.ndarray:
        """The symmetric part of a Cartesian 3 x 3 tensor, averaged over the group."""
        turns = self._turns(cell)
        return (turns.mT @ (tensor + tensor.T) @ turns).mean(axis=0) / 2

    def keeping(self, cell: np.ndarray) -> "Symmetry":
        """The operations that turn the lattice of `cell` into itself without distortion."""
        turns = self._turns(cell)
        misses = abs(cell @ (turns @ turns.mT - np.eye(3))).max(axis=(1, 2))
        return self if (kept := misses < 4 * PRECISION).all() else self.subgroup(kept)

    def _turns(self, cell: np.ndarray) -> np.ndarray:
        return np.linalg.solve(cell, self.rotations.mT @ cell)

    def allows_forces(self, structure: Structure) -> bool:
        anyhow = np.random.default_rng(0).normal(size=(len(structure), 3))
        forces = self.of_atoms(structure, anyhow)
        return bool(abs(forces - forces.mean(axis=0)).max() > _SAME)

    def allows_shear(self, cell: np.ndarray) -> bool:
        tensor = self.of_tensor(cell, np.random.default_rng(0).normal(size=(3, 3)))
        return bool(np.ptp(np.linalg.eigvalsh(tensor)) > 10 * _SAME)

    def of_fields(self, pw: PlaneWaves, coefficients: np.ndarray) -> np.ndarray:
        """The average over the group of real functions, one in each row. It needs no grid."""
        if len(self) == 1:
            return coefficients
        members, mirrored, phases = _stars(self, pw)
        waves = pw.as_complex(np.ascontiguousarray(coefficients))[:, members]
        means = (np.where(mirrored, waves.conj(), waves) * phases.conj()).mean(axis=1)
        waves = means[:, None] * phases
        result = np.zeros((len(coefficients), len(pw.miller)), complex)
        result[:, members] = np.where(mirrored, waves.conj(), waves)
        return pw.from_complex(result)


def space_group(structure: Structure) -> tuple[int, Symmetry]:
    """The group's number and its operations. Atoms with different initial moments differ.

    A supercell keeps a subgroup without pure translations, which would remove no k-point.
    """
    arrays = (structure.cell, structure.fractional, structure.moments.round(6) + 0.0)
    return _space_group(structure.symbols, *(each.astype(float).tobytes() for each in arrays))


@lru_cache(maxsize=4)
def _space_group(symbols: tuple[str, ...], *arrays: bytes) -> tuple[int, Symmetry]:
    import spglib

    cell, sites, moments = (
        np.frombuffer(x).reshape(-1, n) for x, n in zip(arrays, (3, 3, 1), strict=True)
    )
    labels = [
        np.unique(symbols, return_inverse=True)[1],
        moments,
        surroundings(cell, sites, PRECISION),
    ]
    numbers = np.unique(np.column_stack(labels), return_inverse=True, axis=0)[1].ravel()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of how it reports a failure
        try:
            found = spglib.get_symmetry_dataset(
                (cell, sites, numbers),  # type: ignore[arg-type]
                PRECISION,
            )
        except spglib.SpglibError:
            found = None
    if found is None:
        return 1, Symmetry()
    return int(found.number), _without_translations(found.rotations, found.translations)


def surroundings(cell: np.ndarray, sites: np.ndarray, precision: float) -> np.ndarray:
    """A label that equivalent atoms share, and that singles out those beside a defect.

    spglib starts from the rarest label. Without one it takes minutes for a large cell.
    """
    if len(sites) < _LARGE_CELL:
        return np.zeros(len(sites), int)
    from ase.neighborlist import primitive_neighbor_list

    reach = 1.5 * np.cbrt(abs(np.linalg.det(cell)) / len(sites))
    first, lengths = primitive_neighbor_list("id", [True] * 3, cell, sites @ cell, reach)
    crowding = np.bincount(first, reach - lengths, len(sites))
    levels = np.sort(crowding)
    return np.searchsorted(levels[1:][np.diff(levels) > 4 * precision], crowding, side="right")


def rotated(
    coefficients: np.ndarray,
    source: PlaneWaves,
    target: PlaneWaves,
    operation: tuple[float, ...],
    sign: int,
) -> np.ndarray:
    """psi(R x + t) of complex orbitals, or for a `sign` of -1 its conjugate, at sign x k R."""
    rotation, translation = np.reshape(operation[:9], (3, 3)), operation[9:]
    vectors = sign * (target.miller + target.kpoint) @ np.linalg.inv(rotation)
    places, found = _places(
        source.miller @ MILLER_KEY, np.rint(vectors - source.kpoint) @ MILLER_KEY
    )
    phases = found * np.exp(2j * np.pi * (vectors @ translation))
    result = coefficients.take(places, axis=1) * phases.astype(coefficients.dtype)
    return result if sign == 1 else result.conj()


def in_plane_waves(coefficients: np.ndarray, source: PlaneWaves, target: PlaneWaves) -> np.ndarray:
    """The coefficients by Miller index in `target`, real only if `source` is; new ones are 0."""
    keys, waves = source.miller @ MILLER_KEY, source.as_complex(np.ascontiguousarray(coefficients))
    if source.real and not target.real:
        waves = waves / source.scale.astype(coefficients.dtype)
        keys, waves = np.concatenate([keys, -keys]), np.hstack([waves, waves.conj()])
    places, found = _places(keys, target.miller @ MILLER_KEY)
    return target.from_complex(waves.take(places, axis=1) * found)


@lru_cache(maxsize=4)
def _stars(symmetry: Symmetry, pw: PlaneWaves) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By operation and star of G: the wave G R, whether -G R is held instead, and exp(iG.t)."""
    own = abs(pw.miller @ MILLER_KEY)
    least = np.minimum.reduce([abs(pw.miller @ each) for each in symmetry.rotations @ MILLER_KEY])
    first = pw.miller[own == least]
    keys = symmetry.rotations @ MILLER_KEY @ first.T
    members, found = _places(own, abs(keys))
    phases = np.exp(2j * np.pi * (symmetry.translations @ first.T))
    # A cell that is a little strained cuts through the outermost stars, which are dropped.
    whole = found.all(axis=0)
    return (
        members[:, whole],
        ((pw.miller @ MILLER_KEY)[members] != keys)[:, whole],
        phases[:, whole],
    )


def _places(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(keys)
    places = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return places, keys[places] == wanted


def _without_translations(rotations: np.ndarray, translations: np.ndarray) -> Symmetry:
    """A group with one operation for each rotation, grown from the shortest translations."""
    lengths = abs(translations - translations.round()).sum(axis=1).round(3)
    identity = (np.eye(3, dtype=int), np.zeros(3))
    generators: list[_Operation] = []
    group = {identity[0].tobytes(): identity}
    for index in np.argsort(lengths, kind="stable"):
        new = (rotations[index].astype(int), translations[index])
        if new[0].tobytes() not in group and (grown := _generated([*generators, new], identity)):
            group, generators = grown, [*generators, new]
    first, *others = group
    kept = zip(*(group[key] for key in (first, *sorted(others))), strict=True)
    turns, shifts = map(np.array, kept)
    return Symmetry.of(turns, shifts - np.floor(shifts + _SAME))


_Operation = tuple[np.ndarray, np.ndarray]


def _generated(generators: list[_Operation], identity: _Operation) -> dict[bytes, _Operation]:
    """The group of some operations by rotation; nothing if it has a pure translation."""
    group, queue = {identity[0].tobytes(): identity}, [identity]
    for rotation, translation in queue:
        for turn, shift in generators:
            product = (turn @ rotation, turn @ translation + shift)
            known = group.setdefault(product[0].tobytes(), product)
            if known is product:
                queue.append(product)
            elif not _are_whole(known[1] - product[1], 100 * _SAME):
                return {}
    return group


def _are_whole(numbers: np.ndarray, within: float = _SAME / 10) -> bool:
    return bool(abs(numbers - numbers.round()).max() < within)
