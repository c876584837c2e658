"""The Kohn-Sham orbitals of every spin and k-point, with their occupations and eigenvalues."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.basis import Basis, OrbitalBasis
from daskisdf.basis.density import Density
from daskisdf.basis.grid import Shape
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.symmetry import in_plane_waves, rotated
from daskisdf.errors import InputError
from daskisdf.parallel.algebra import orthonormalize, with_precision
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import EachBlock, add, defer, map_blocks, sum_blocks
from daskisdf.parallel.kernels import is_single
from daskisdf.parallel.layouts import adopt, by_band, by_row, spans

# An orbital with a smaller occupation is no source of exchange.
NEGLIGIBLE_OCCUPATION = 1e-10


def has_empty_bands(occupations: np.ndarray) -> bool:
    """Whether any band of any spin is less than full."""
    return bool((occupations != 1).any())


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The bands of one spin and k-point. `weight` is the k-point's, doubled without spin.

    `coefficients` has a row per band, in the row layout. Occupations run to 1, and eigenvalues
    are in Ha.
    """

    basis: OrbitalBasis
    spin: int
    weight: float
    coefficients: da.Array
    occupations: np.ndarray
    eigenvalues: np.ndarray

    @property
    def plane_waves(self) -> PlaneWaves:
        return self.basis.plane_waves

    @property
    def bands(self) -> int:
        return len(self.occupations)

    @property
    def electrons(self) -> np.ndarray:
        """What each band adds to the number of electrons in the cell."""
        return self.weight * self.occupations

    @property
    def sources(self) -> np.ndarray:
        """The occupations with which the bands act in exchange. Smearing makes some negative."""
        return np.where(abs(self.occupations) > NEGLIGIBLE_OCCUPATION, self.occupations, 0)

    def summed_squares(self, shape: Shape) -> Delayed:
        """The volume times the density of these bands, on a grid of some `shape`."""
        pw, bands = self.plane_waves.on_grid(shape), by_band(self.coefficients)
        weights = EachBlock(self.electrons[span] for span in spans(bands.chunks[0]))
        return sum_blocks("density", PlaneWaves.summed_squares, pw, bands, weights)


@dataclass(frozen=True, eq=False)
class Wavefunctions:
    """All the `Orbitals`, over k-points within spins.

    Those above the first `bands` are buffer bands: they stay empty and need not converge, so that
    those below can.
    """

    basis: Basis
    orbitals: tuple[Orbitals, ...]
    bands: int

    @classmethod
    def of(cls, basis: Basis, bands: int, *arrays: Any) -> "Wavefunctions":
        """From the coefficients, the occupations and the eigenvalues of each spin and k-point."""
        places = itertools.product(range(basis.spins), basis.orbitals)
        weights = basis.mesh.weights * 2 / basis.spins
        orbitals = (
            Orbitals(at_k, spin, weights[at_k.kpoint], *rest)
            for (spin, at_k), *rest in zip(places, *arrays, strict=True)
        )
        return cls(basis, tuple(orbitals), bands)

    @classmethod
    def load(cls, basis: Basis, bands: int, name: str, saved: Mapping[str, Any]) -> "Wavefunctions":
        """From the arrays that `saved` gave, chunked in any way."""
        coefficients = load_functions(basis, f"{name}_orbitals", saved)
        rest = (np.array(saved[f"{name}_{part}"]) for part in ("occupations", "levels"))
        return cls.of(basis, bands, coefficients, *rest)

    def saved(self, name: str) -> dict[str, Any]:
        """The arrays of a checkpoint, under the names of the store's format."""
        small = {f"{name}_occupations": self.occupations, f"{name}_levels": self.eigenvalues}
        return small | {f"{name}_orbitals{n}": each for n, each in enumerate(self.coefficients)}

    def __iter__(self) -> Iterator[Orbitals]:
        return iter(self.orbitals)

    def __len__(self) -> int:
        return len(self.orbitals)

    @property
    def coefficients(self) -> list[da.Array]:
        return [each.coefficients for each in self]

    @property
    def occupations(self) -> np.ndarray:
        return np.array([each.occupations for each in self])

    @property
    def eigenvalues(self) -> np.ndarray:
        return np.array([each.eigenvalues for each in self])

    @property
    def weights(self) -> np.ndarray:
        return np.array([each.weight for each in self])

    @property
    def electrons(self) -> np.ndarray:
        return self.weights[:, None] * self.occupations

    @property
    def electrons_by_spin(self) -> np.ndarray:
        return self.electrons.reshape(self.basis.spins, -1).sum(axis=1)

    @property
    def single(self) -> bool:
        """Whether the coefficients are in single precision."""
        return is_single(self.orbitals[0].coefficients.dtype)

    def by_spin(self) -> list[list[Orbitals]]:
        return [[each for each in self if each.spin == spin] for spin in range(self.basis.spins)]

    def replace(self, **fields: Sequence[Any] | np.ndarray) -> "Wavefunctions":
        """With other `coefficients`, `occupations` or `eigenvalues`, one entry per `Orbitals`."""
        changed = (
            replace(each, **{name: values[n] for name, values in fields.items()})
            for n, each in enumerate(self)
        )
        return replace(self, orbitals=tuple(changed))

    def in_double_precision(self) -> "Wavefunctions":
        if not self.single:
            return self
        wide = [orthonormalize(with_precision(each, single=False)) for each in self.coefficients]
        return self.replace(coefficients=evaluate(wide))

    def unfolded(self, basis: Basis) -> "Wavefunctions":
        """At the irreducible points of the same mesh under another group."""
        mesh, arrays = self.basis.mesh, []
        if basis.mesh == mesh:
            return self
        images = mesh.images(basis.mesh.kpoints)
        for same, at_k in itertools.product(self.by_spin(), basis.orbitals):
            source, pw = same[images.sources[at_k.kpoint]], at_k.plane_waves
            how = mesh.group.operations[images.operations[at_k.kpoint]], images.signs[at_k.kpoint]
            arguments = (by_band(source.coefficients), source.plane_waves, pw, *how)
            turned = map_blocks("rotate", rotated, *arguments, columns=pw.size)
            arrays.append((by_row(turned, at_k.chunks), source.occupations, source.eigenvalues))
        return Wavefunctions.of(basis, self.bands, *zip(*evaluate(arrays), strict=True))

    def in_basis(self, basis: Basis) -> "Wavefunctions":
        """With each coefficient at the same Miller index in another basis on the same k-points."""
        pairs = list(zip(self, basis.orbitals * basis.spins, strict=True))
        arrays = [_carried(each, at_k) for each, at_k in pairs]
        if any(new is not each.coefficients for new, each in zip(arrays, self, strict=True)):
            arrays = evaluate(arrays)
        return Wavefunctions.of(basis, self.bands, arrays, self.occupations, self.eigenvalues)

    def density(self) -> Density:
        pw = self.basis.density
        coefficients = pw.from_grid(self.density_on_grid(pw.shape))
        return Density(pw, self.basis.mesh.symmetry.of_fields(pw, coefficients))

    def density_on_grid(self, shape: Shape) -> np.ndarray:
        """Electrons per bohr^3 of each spin, not symmetrised, on any grid that holds them."""
        sums = [[each.summed_squares(shape) for each in same] for same in self.by_spin()]
        values = np.array(evaluate([defer("density", add, *each) for each in sums]))
        # Scaled to the electrons, as rounding in single precision must not charge the cell.
        for of_spin, electrons in zip(values, self.electrons_by_spin, strict=True):
            of_spin *= electrons / (of_spin.mean() * self.basis.density.volume) if electrons else 0
        return values


def _carried(orbitals: Orbitals, basis: OrbitalBasis) -> da.Array:
    source, target = orbitals.plane_waves, basis.plane_waves
    if orbitals.basis.chunks == basis.chunks and np.array_equal(source.miller, target.miller):
        return orbitals.coefficients
    arguments = (by_band(orbitals.coefficients), source, target)
    dtype = target.dtype(is_single(orbitals.coefficients.dtype))
    moved = map_blocks("change-basis", in_plane_waves, *arguments, columns=target.size, dtype=dtype)
    return orthonormalize(by_row(moved, basis.chunks))


def load_functions(basis: Basis, name: str, saved: Mapping[str, Any]) -> list[da.Array]:
    """A checkpoint's arrays `name`0, `name`1, ... of each spin and k-point, in the row layout."""
    pairs = [(saved[f"{name}{n}"], at_k) for n, at_k in enumerate(basis.orbitals * basis.spins)]
    if any(array.shape[1] != at_k.plane_waves.size for array, at_k in pairs):
        raise InputError("The stored orbitals do not belong to the stored cell and cutoff.")
    return evaluate([adopt(array, at_k.chunks) for array, at_k in pairs])
