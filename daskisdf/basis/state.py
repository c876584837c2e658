"""The plane-wave basis of a calculation, and the electrons in it."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis import fourier
from daskisdf.basis.kpoints import Mesh
from daskisdf.basis.sphere import Sphere
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import EachBlock, add, defer, sum_blocks
from daskisdf.parallel.layouts import Layout, by_band, spans


@dataclass(frozen=True, eq=False)
class Slot:
    """One spin at one k-point. `weight` counts both spins if they are alike.

    `rows` are the chunks of the row layout for all functions on `sphere`. The highest `spare`
    bands are not the user's. They stay empty and need not converge, so that those below can.
    """

    sphere: Sphere
    rows: tuple[int, ...]
    spin: int
    kpoint: int
    weight: float
    spare: int = 0

    @property
    def spans(self) -> EachBlock:
        return EachBlock(spans(self.rows))

    @property
    def kinetic(self) -> EachBlock:
        return EachBlock(self.sphere.kinetic[span] for span in spans(self.rows))


@dataclass(frozen=True, eq=False)
class Basis:
    """`slots` run over k-points within spins. Densities and potentials live on `density`."""

    density: Sphere
    mesh: Mesh
    spins: int
    slots: tuple[Slot, ...]
    layout: Layout


@dataclass(frozen=True, eq=False)
class Channel:
    """The orbitals of a slot, as (bands, stored numbers) in rows; occupations run to 1."""

    slot: Slot
    orbitals: da.Array
    occupations: np.ndarray
    levels: np.ndarray

    @property
    def bands(self) -> int:
        return len(self.occupations)

    @property
    def electrons(self) -> np.ndarray:
        """What each band adds to the number of electrons in the cell."""
        return self.slot.weight * self.occupations


def density_of(basis: Basis, channels: Sequence[Channel]) -> np.ndarray:
    """The stored density of each spin."""
    by_spin = [
        defer("density", add, *(_density(each) for each in channels if each.slot.spin == spin))
        for spin in range(basis.spins)
    ]
    values = np.array(evaluate(by_spin))
    for spin, total in enumerate(values.mean(axis=1)):
        # Rounding in single precision must not charge the cell.
        electrons = sum(each.electrons.sum() for each in channels if each.slot.spin == spin)
        values[spin] *= electrons / (total * basis.density.volume) if total else 0.0
    return fourier.to_sphere(values, basis.density)


def _density(channel: Channel) -> object:
    orbitals = by_band(channel.orbitals)
    weights = EachBlock(channel.electrons[span] for span in spans(orbitals.chunks[0]))
    return sum_blocks("density", fourier.summed_squares, orbitals, channel.slot.sphere, weights)
