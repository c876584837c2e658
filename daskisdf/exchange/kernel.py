"""The Coulomb kernel of exact exchange, bare or screened, with its G = 0 term."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.grid import Shape, reciprocal, sphere_reach, squared_lengths
from daskisdf.basis.kpoints import KPoints, plain_mesh
from daskisdf.basis.orbits import SymmetricGrid, symmetric_grid
from daskisdf.basis.planewaves import PlaneWaves

_ZERO = 1e-12
# Gaussians end at exp(-_DECAY).
_DECAY = 40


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
        if self.pairs.unstrained:
            squares = squared_lengths(reciprocal(self.pairs.unstrained_cell), axes)
        return np.where(squares <= 2 * self.pairs.cutoff, values, 0)

    def _values(self, squares: np.ndarray, all_even: np.ndarray) -> np.ndarray:
        values = 4 * np.pi / np.where(squares > _ZERO, squares, np.inf)
        if self.omega:
            values *= -np.expm1(-squares / (4 * self.omega**2))
        if self.divergence == "extrapolated":
            # Nguyen and de Gironcoli, PRB 79, 205114: from this mesh and one half as fine.
            values *= np.where(all_even, 0, 8 / 7)
        values = np.where(squares > _ZERO, values, _at_zero(self))
        return self.fraction / (self.pairs.volume * self.q_mesh.size) * values


@lru_cache(maxsize=16)
def _at_zero(interaction: Interaction) -> float:
    """Gygi and Baldereschi, PRB 34, 4405: the integral of a damped kernel, less its sum."""
    omega, extrapolated = interaction.omega, interaction.divergence == "extrapolated"
    if interaction.divergence == "none":
        return math.pi / omega**2 if omega else 0.0
    damping = 5 / interaction.ecut
    missed = partial(_missed_by_sum, interaction.pairs.cell, interaction.q_mesh, extrapolated)
    if omega:
        return missed(damping) - missed(damping + 1 / (4 * omega**2))
    return missed(damping) + 4 * math.pi * damping * (not extrapolated)


def _missed_by_sum(cell: np.ndarray, mesh: KPoints, extrapolated: bool, damping: float) -> float:
    """The integral of 4 pi exp(-damping G^2) / G^2, less its sum over all q + G but zero.

    A Gaussian that is narrow beside the supercell may be widened, which shortens the sum and
    changes only the term at zero.
    """
    supercell = np.array(mesh.shape)[:, None] * cell
    shortest = np.linalg.norm(minkowski_reduce(supercell)[0], axis=1).min() / (1 + extrapolated)
    wider = max(damping, shortest**2 / (4 * _DECAY))
    axes = [np.arange(-int(n), int(n) + 1) for n in sphere_reach(supercell, _DECAY / (2 * wider))]
    squares = squared_lengths(reciprocal(supercell), axes)
    terms = 4 * np.pi * np.exp(-wider * squares) / np.where(squares > _ZERO, squares, np.inf)
    if extrapolated:
        terms *= np.where(_all_even(axes, KPoints()), 0, 8 / 7)
    integral = abs(np.linalg.det(supercell)) / math.sqrt(math.pi * wider)
    return float(integral - terms.sum() + 4 * math.pi * (wider - damping) * (not extrapolated))


def _all_even(axes: list[np.ndarray], mesh: KPoints) -> np.ndarray:
    """Whether q+G lies on the mesh of twice the step."""
    even = (np.rint(axis * steps) % 2 == 0 for axis, steps in zip(axes, mesh.shape, strict=True))
    first, second, third = even
    return first[:, None, None] & second[:, None] & third
