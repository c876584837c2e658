"""The Coulomb kernel of exact exchange, bare or screened, with its G = 0 term."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from daskisdf.basis.grid import Shape, reciprocal, sphere_reach, squared_lengths
from daskisdf.basis.kpoints import KPoints, plain_mesh
from daskisdf.basis.orbits import SymmetricGrid, symmetric_grid
from daskisdf.basis.planewaves import PlaneWaves

_ZERO = 1e-12


@dataclass(frozen=True)
class Interaction:
    """`fraction` x v(q+G) / volume, where the volume is that of all the q-mesh's cells.

    Only k-points that differ by a point of the mesh `qpts` interact, by default all. The pair
    densities are expanded in the real plane waves `pairs`, on their grid. The mixing fraction
    enters here and nowhere else. A build may leave out the pairs of points that lie furthest
    apart, up to a `negligible` energy in Ha.
    """

    pairs: PlaneWaves
    mesh: KPoints
    fraction: float
    omega: float
    ecut: float
    divergence: str
    negligible: float = 0.0
    qpts: Shape | None = None

    @property
    def q_mesh(self) -> KPoints:
        return plain_mesh(self.qpts or self.mesh.shape)

    @property
    def grid(self) -> SymmetricGrid:
        return symmetric_grid(self.mesh.group, self.pairs.shape)

    def couples(self, q: np.ndarray) -> np.ndarray:
        """Whether each fractional `q` is a point of the q-mesh."""
        steps = q * self.q_mesh.shape
        return abs(steps - steps.round()).max(axis=-1) < 1e-6

    def on_waves(self) -> np.ndarray:
        """The kernel at q = 0, for each coefficient of a pair density."""
        all_even = (self.pairs.miller * self.q_mesh.shape % 2 == 0).all(axis=1)
        return self.pairs.per_coefficient(self._values(self.pairs.lengths**2, all_even))

    def on_box(self, q: np.ndarray) -> np.ndarray:
        """The kernel for the fractional `q`, over the frequencies of the grid in FFT order."""
        if not self.couples(q):
            return np.zeros(self.pairs.shape)
        axes = [
            (np.arange(length) + shift + length / 2) % length - length / 2
            for length, shift in zip(self.pairs.shape, q, strict=True)
        ]
        squares = squared_lengths(reciprocal(self.pairs.cell), axes)
        values = self._values(squares, _all_even(axes, self.q_mesh))
        return np.where(squares <= 2 * self.pairs.cutoff, values, 0)

    def _values(self, squares: np.ndarray, all_even: np.ndarray) -> np.ndarray:
        values = np.where(squares > _ZERO, self._regular(squares, all_even), _at_zero(self))
        return self.fraction / (self.pairs.volume * self.q_mesh.size) * values

    def _regular(self, squares: np.ndarray, all_even: np.ndarray) -> np.ndarray:
        values = 4 * np.pi / np.where(squares > _ZERO, squares, np.inf)
        if self.omega:
            values *= -np.expm1(-squares / (4 * self.omega**2))
        if self.divergence == "extrapolated":
            # Nguyen and de Gironcoli, PRB 79, 205114: from this mesh and one half as fine.
            values *= np.where(all_even, 0, 8 / 7)
        return values


@lru_cache(maxsize=16)
def _at_zero(interaction: Interaction) -> float:
    """Gygi and Baldereschi, PRB 34, 4405: the integral of a damped kernel, less its sum."""
    omega, mesh, cell = interaction.omega, interaction.q_mesh, interaction.pairs.cell
    if interaction.divergence == "none":
        return math.pi / omega**2 if omega else 0.0
    damping = 5 / interaction.ecut
    axes = [
        np.arange(-int(reach * steps), int(reach * steps) + 1) / steps
        for reach, steps in zip(sphere_reach(cell, 4 * interaction.ecut), mesh.shape, strict=True)
    ]
    squares = squared_lengths(reciprocal(cell), axes)
    total = np.sum(
        interaction._regular(squares, _all_even(axes, mesh)) * np.exp(-damping * squares)
    )
    integral = damping**-0.5 - ((damping + 1 / (4 * omega**2)) ** -0.5 if omega else 0)
    limit = 0 if omega or interaction.divergence == "extrapolated" else 4 * math.pi * damping
    volume = interaction.pairs.volume * mesh.size
    return float(volume / math.sqrt(math.pi) * integral + limit - total)


def _all_even(axes: list[np.ndarray], mesh: KPoints) -> np.ndarray:
    """Whether q+G lies on the mesh of twice the step."""
    even = (np.rint(axis * steps) % 2 == 0 for axis, steps in zip(axes, mesh.shape, strict=True))
    first, second, third = even
    return first[:, None, None] & second[:, None] & third
