"""The pair densities of one spin on a mesh, held as Bloch functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.exchange.isdf.kmesh.bloch import Stacking
from daskisdf.exchange.kernel import Interaction
from daskisdf.isdf.pairs import Pairs
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import (
    Kernel,
)
from daskisdf.parallel.layouts import Layout


def points_factor(kpoints: int) -> float:
    """The points of a mesh over those of the Gamma point, so that a rank fits both about alike."""
    return min(kpoints ** (1 / 3), 2.0)


@dataclass(frozen=True, eq=False)
class MeshPairs(Pairs):
    """`values` are `stacked` Bloch functions at the irreducible k-points of `interaction`."""

    interaction: Interaction

    @property
    def distinct(self) -> int:
        mesh = self.interaction.mesh
        return round(4 * super().distinct * (len(mesh.halved.kpoints) / len(mesh.kpoints)) ** 2)

    @property
    def mean_size(self) -> float:
        return points_factor(self.interaction.mesh.size) * super().mean_size

    def _on_grid(self, label: str, kernel: Kernel, *arguments: object) -> np.ndarray:
        grid = self.interaction.grid
        return grid.averaged(super()._on_grid(label, kernel, *arguments)[grid.places])


def mesh_pairs(by_kpoint: Sequence[Orbitals], interaction: Interaction, layout: Layout) -> Pairs:
    """Each occupied orbital with every band of every k-point."""
    weights = interaction.mesh.weights[:, None]
    left = weights * np.abs([each.sources for each in by_kpoint])
    right = weights * np.ones(by_kpoint[0].bands)
    stacking = stacking_of(by_kpoint, interaction, layout)
    values = evaluate(stacking.stacked())
    return MeshPairs(values, left.ravel(), right.ravel(), True, interaction)


def stacking_of(
    by_kpoint: Sequence[Orbitals], interaction: Interaction, layout: Layout
) -> Stacking:
    bands, itemsize = by_kpoint[0].bands, by_kpoint[0].coefficients.dtype.itemsize
    widest = max(len(by_kpoint) * bands, *layout.tiles(30 * bands))
    parts = layout.parts(widest * interaction.pairs.points, itemsize)
    return Stacking(by_kpoint, interaction.grid, parts)
