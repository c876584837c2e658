"""The start of the next SCF, from the last few.

Kolafa's predictor (J. Comput. Chem. 25, 335) is time-reversible to a high order, so an SCF that
stops early does not heat or cool the atoms.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from daskisdf.basis.basis import Basis
from daskisdf.basis.density import Density
from daskisdf.basis.symmetry import in_plane_waves
from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions, load_functions
from daskisdf.parallel.algebra import combine, overlap, with_precision
from daskisdf.parallel.execution import Steps, evaluate_together
from daskisdf.parallel.kernels import hermitian_part, inverse_cholesky, is_single
from daskisdf.scf.guess import Guess, atomic_density
from daskisdf.scf.loop import Iteration
from daskisdf.scf.setup import Setup
from daskisdf.structure import Structure, largest_strain


@dataclass(frozen=True)
class ExtrapolationOptions:
    depth: int = 4  # frames that are kept
    on_track: float = 0.3  # of the step, by which the predictor may miss positions of a trajectory
    too_far: float = 1.5  # old orbitals are a worse start than the atoms' beyond this, in bohr
    too_strained: float = 0.2  # and beyond this change of any length in the cell


EXTRAPOLATION = ExtrapolationOptions()


@dataclass(frozen=True, eq=False)
class Frame:
    """The end of an SCF. `deformation` is its density less that of the free atoms, as coefficients.

    It is `cold` if a hybrid was stopped in its semilocal stage. In dynamics it keeps `k_psi`,
    the ACE operator times the orbitals.
    """

    positions: np.ndarray
    psi: Wavefunctions
    deformation: np.ndarray
    cold: bool = False
    k_psi: list[da.Array] | None = None

    @classmethod
    def of(cls, setup: Setup, structure: Structure, state: Iteration) -> "Frame":
        free_atoms = atomic_density(setup, structure).coefficients
        return cls(structure.positions, state.psi, state.density.coefficients - free_atoms)

    @classmethod
    def load(cls, setup: Setup, name: str, saved: Mapping[str, Any]) -> "Frame":
        psi = Wavefunctions.load(setup.basis, setup.sizes.bands, name, saved)
        positions, deformation = (
            np.array(saved[f"{name}_{x}"]) for x in ("positions", "deformation")
        )
        k_psi = (
            load_functions(setup.basis, f"{name}_k_psi", saved)
            if f"{name}_k_psi0" in saved
            else None
        )
        return cls(positions, psi, deformation, saved.get(f"{name}_cold", False), k_psi)

    def saved(self, name: str) -> dict[str, Any]:
        own: dict[str, Any] = {
            "positions": self.positions,
            "deformation": self.deformation,
            "cold": self.cold,
        }
        own |= {f"k_psi{n}": each for n, each in enumerate(self.k_psi or ())}
        return self.psi.saved(name) | {f"{name}_{key}": value for key, value in own.items()}

    def guess(self, setup: Setup, structure: Structure) -> Guess:
        """With the free atoms at the positions of `structure`."""
        coefficients = self.deformation + atomic_density(setup, structure).coefficients
        return Guess(self.psi, Density(setup.basis.density, coefficients), self.cold, self.k_psi)

    def unfolded(self, basis: Basis) -> "Frame":
        """The same under the group of another basis."""
        deformation = basis.mesh.symmetry.of_fields(basis.density, self.deformation)
        return Frame(self.positions, self.psi.unfolded(basis), deformation, self.cold)

    def in_basis(self, basis: Basis) -> "Frame":
        """The same at another cutoff, grid or cell, on the same irreducible k-points."""
        old, new, psi = self.psi.basis.density, basis.density, self.psi.in_basis(basis)
        positions = self.positions
        if old.lattice != new.lattice:
            positions = positions @ np.linalg.solve(old.cell, new.cell)
        deformation = self.deformation * (old.volume / new.volume)
        if old.miller is not new.miller:
            deformation = in_plane_waves(deformation, old, new)
        same = all(a is b for a, b in zip(psi.coefficients, self.psi.coefficients, strict=True))
        return Frame(positions, psi, deformation, self.cold, self.k_psi if same else None)

    def distance(self, positions: np.ndarray) -> float:
        """The longest move of an atom from here, in bohr."""
        return float(np.linalg.norm(self.positions - positions, axis=1).max())

    def is_at(self, positions: np.ndarray) -> bool:
        return self.distance(positions) < 1e-10


@dataclass(frozen=True, eq=False)
class History:
    """The last `frames`, newest first, and the semilocal `guides` that were at their positions."""

    frames: tuple[Frame, ...] = ()
    guides: tuple[Frame, ...] = ()

    @classmethod
    def load(cls, setup: Setup, saved: Mapping[str, Any]) -> "History":
        def frames(name: str) -> tuple[Frame, ...]:
            ages = range(saved.get(f"{name}_length", 0))
            return tuple(Frame.load(setup, f"{name}{age}", saved) for age in ages)

        return cls(frames("history"), frames("guide"))

    def saved(self) -> dict[str, Any]:
        """The values of a checkpoint, under the names of the store's format."""
        values: dict[str, Any] = {}
        for name, frames in (("history", self.frames), ("guide", self.guides)):
            values[f"{name}_length"] = len(frames)
            for age, frame in enumerate(frames):
                values |= frame.saved(f"{name}{age}")
        return values

    def in_basis(self, basis: Basis) -> "History":
        """The same at another cutoff, grid or cell; nothing if the cell is far from the last."""
        for frame in self.frames[:1]:
            strain = largest_strain(frame.psi.basis.density.cell, basis.density.cell)
            if strain > EXTRAPOLATION.too_strained:
                return History()
        return History(*(tuple(x.in_basis(basis) for x in xs) for xs in (self.frames, self.guides)))

    def at(self, positions: np.ndarray) -> Frame | None:
        return self.frames[0] if self.frames and self.frames[0].is_at(positions) else None

    def after(self, frame: Frame, guide: Frame | None) -> "History":
        """With one more frame, which replaces the newest if it is at the same place."""
        again, depth = self.at(frame.positions) is not None, EXTRAPOLATION.depth
        guides = (guide, *self.guides[again:]) if guide else self.guides * again
        return History((frame, *self.frames[again:])[:depth], guides[:depth])

    def predict(self, positions: np.ndarray, guide: Frame | None, trajectory: bool) -> Frame | None:
        """The best start at `positions`, if any. In a `trajectory` the time steps are equal."""
        frames, guides = self.frames, self.guides
        if frame := self.at(positions):
            return replace(frame, k_psi=None)
        if guide:
            # What the hybrid adds to the semilocal orbitals changes far less than either does.
            known = predictor(len(guides)) if guides else []
            weights = [1.0, *known, *(-weight for weight in known)]
            return _blend([guide, *frames[: len(known)], *guides], weights)
        if not frames or not (trajectory or frames[0].distance(positions) < EXTRAPOLATION.too_far):
            return None
        length = len(frames) if trajectory else _usable_length(frames, positions)
        return _blend(frames[:length], predictor(length))


def predictor(length: int) -> list[float]:
    """The weights of the last `length` steps, newest first."""
    norm = math.comb(2 * length - 2, length - 1)
    return [
        (-1) ** (j + 1) * j * math.comb(2 * length, length - j) / norm for j in range(1, length + 1)
    ]


def _usable_length(history: Sequence[Frame], positions: np.ndarray) -> int:
    """How many of the frames lead up to `positions` in equal time steps."""
    step = np.linalg.norm(positions - history[0].positions)
    for length in range(len(history), 1, -1):
        predicted = np.tensordot(predictor(length), [f.positions for f in history[:length]], axes=1)
        if np.linalg.norm(predicted - positions) < EXTRAPOLATION.on_track * step:
            return length
    return 1


def _blend(frames: Sequence[Frame], weights: Sequence[float]) -> Frame:
    """The weighted sum of frames; the weights add up to one."""
    first = frames[0]
    if len(frames) == 1:
        return replace(first, k_psi=None)
    deformation = np.tensordot(weights, [frame.deformation for frame in frames], axes=1)
    known = [frame.k_psi for frame in frames if frame.k_psi]
    known = known if len(known) == len(frames) else []
    steps = [
        _blend_orbitals([x.psi.orbitals[n] for x in frames], [x[n] for x in known], weights)
        for n in range(len(first.psi))
    ]
    orbitals, k_psi = zip(*evaluate_together(steps), strict=True)
    psi = replace(first.psi, orbitals=orbitals)
    return Frame(first.positions, psi, deformation, k_psi=list(k_psi) if known else None)


def _blend_orbitals(
    past: Sequence[Orbitals], k_psi: Sequence[da.Array], weights: Sequence[float]
) -> Steps[tuple[Orbitals, da.Array | None]]:
    """The weighted sum of orbitals aligned with the first, and the same sum of their `k_psi`."""
    # Buffer bands that only some of the frames have are dropped.
    first, bands = past[0], min(each.bands for each in past)
    sets = [with_precision(each.coefficients, is_single(first.coefficients.dtype)) for each in past]
    sets, overlaps = yield sets, [overlap(each, first.coefficients) for each in sets[1:]]
    # Occupied and empty bands are aligned apart: the highest empty ones come and go.
    occupations = first.occupations[:bands]
    smeared = not np.isin(occupations, (0, 1)).all()
    edge = bands if smeared else int(occupations.sum())
    rotations = [np.eye(first.bands, bands), *(_alignment(x[:, :bands], edge) for x in overlaps)]
    stacked = np.vstack([weight * each for weight, each in zip(weights, rotations, strict=True)])
    psi = combine(sets, stacked, bands)
    psi, gram = yield psi, overlap(psi, psi)
    transform = inverse_cholesky(gram)
    if smeared:
        # Exchange needs the predicted density matrix, whose eigenvectors are not the old bands.
        matrix = sum(
            weight * (rotation.conj().T * each.occupations) @ rotation
            for weight, rotation, each in zip(weights, rotations, past, strict=True)
        )
        values, vectors = np.linalg.eigh(hermitian_part(np.asarray(matrix)))
        least = min(first.occupations.min(), 0)
        occupations, transform = np.maximum(values[::-1], least), transform @ vectors[:, ::-1]
    alike = [with_precision(each, is_single(psi.dtype)) for each in k_psi]
    predicted = combine(alike, stacked @ transform, bands) if k_psi else None
    psi, predicted = yield combine([psi], transform, bands), predicted
    eigenvalues = first.eigenvalues[:bands]
    return replace(
        first, coefficients=psi, occupations=occupations, eigenvalues=eigenvalues
    ), predicted


def _alignment(matrix: np.ndarray, edge: int) -> np.ndarray:
    """The rotation that brings orbitals closest to others, given their overlap, in two blocks."""
    rotation = np.zeros_like(matrix)
    for block in (np.s_[:edge, :edge], np.s_[edge:, edge:]):
        if matrix[block].size:
            u, _, v = np.linalg.svd(matrix[block], full_matrices=False)
            rotation[block] = u @ v
    return rotation
