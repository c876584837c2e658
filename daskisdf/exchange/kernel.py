"""The Coulomb kernel of exact exchange, bare or screened, with its G = 0 term or truncated."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from daskisdf.basis.grid import Shape, reciprocal, sphere_reach, squared_lengths
from daskisdf.basis.kpoints import KPoints, plain_mesh
from daskisdf.basis.orbits import SymmetricGrid, symmetric_grid
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.truncation import in_sphere
from daskisdf.exchange.truncated import sphere_radius, wigner_seitz_correction

_ZERO = 1e-12
# Gaussians end at exp(-_DECAY).
_DECAY = 40
_Miller = Sequence[np.ndarray] | np.ndarray


@dataclass(frozen=True)
class Interaction:
    """v(q+G) / volume, where the volume is that of all the q-mesh's cells.

    v(r) = [`fraction` erfc(omega r) + `long_range_fraction` erf(omega r)] / r; the fractions enter
    here and nowhere else. `divergence` is the setting, and a `slab` has its vacuum along the third
    axis. Only k-points that differ by a point of the mesh `qpts` interact, by default all. The pair
    densities are expanded in the real plane waves `pairs`, on their grid. A build may leave out the
    pairs of points that lie furthest apart, up to a `negligible` energy in Ha.
    """

    pairs: PlaneWaves
    mesh: KPoints
    fraction: float
    omega: float
    ecut: float
    divergence: str
    negligible: float = 0.0
    qpts: Shape | None = None
    long_range_fraction: float = 0.0
    slab: bool = False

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

    def star(self, k: np.ndarray, target: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
        """The operation, sign and q of each point that `k` unfolds to and that meets `target`."""
        mesh = self.mesh
        images = mesh.images(mesh.whole)
        own = images.sources == mesh.images(k).sources
        operations, signs = images.operations[own], images.signs[own]
        transfers = target - signs[:, None] * (k @ mesh.group.rotations[operations])
        kept = self.couples(transfers)
        return zip(operations[kept], signs[kept], transfers[kept], strict=True)

    def on_waves(self) -> np.ndarray:
        """The kernel at q = 0, for each coefficient of a pair density."""
        miller = (self.pairs.miller * self.q_mesh.shape).T
        return self.pairs.per_coefficient(self._values(self.pairs.lengths**2, miller))

    def on_box(self, q: np.ndarray) -> np.ndarray:
        """The kernel for the fractional `q`, over the frequencies of the grid in FFT order."""
        if not self.couples(q):
            return np.zeros(self.pairs.shape)
        axes = [
            (np.arange(length) + shift + length / 2) % length - length / 2
            for length, shift in zip(self.pairs.shape, q, strict=True)
        ]
        squares = squared_lengths(reciprocal(self.pairs.cell), axes)
        steps = (np.rint(x * n).astype(int) for x, n in zip(axes, self.q_mesh.shape, strict=True))
        values = self._values(squares, np.ix_(*steps))
        if self.pairs.unstrained:
            squares = squared_lengths(reciprocal(self.pairs.unstrained_cell), axes)
        return np.where(squares <= 2 * self.pairs.cutoff, values, 0)

    @property
    def _supercells(self) -> tuple[np.ndarray, np.ndarray]:
        """That of the q-mesh, as it is and unstrained."""
        repeats = np.array(self.q_mesh.shape)[:, None]
        return repeats * self.pairs.cell, repeats * self.pairs.unstrained_cell

    def _values(self, squares: np.ndarray, miller: _Miller) -> np.ndarray:
        """At |q+G|^2, whose Miller indices in the supercell are three arrays that broadcast."""
        kernel = self._spherical if self.divergence == "spherical" else self._periodic
        values = kernel(squares)
        if self.divergence.startswith("extrapolated"):
            # Nguyen and de Gironcoli, PRB 79, 205114: from this mesh and one half as fine.
            values *= np.where(_all_even(miller), squares <= _ZERO, 8 / 7)
        elif self.divergence == "wigner-seitz":
            values += _truncation(self)(miller)
        return values / (self.pairs.volume * self.q_mesh.size)

    def _periodic(self, squares: np.ndarray) -> np.ndarray:
        values = 4 * np.pi / np.where(squares > _ZERO, squares, np.inf)
        if self.omega:
            long, short = self.long_range_fraction, -np.expm1(-squares / (4 * self.omega**2))
            values *= long + (self.fraction - long) * short
        else:
            values *= self.fraction
        return np.where(squares > _ZERO, values, _at_zero(self))

    def _spherical(self, squares: np.ndarray) -> np.ndarray:
        radius = _radius(self)
        values = self.fraction * in_sphere(squares, radius)
        if self.omega:
            change = self.long_range_fraction - self.fraction
            values += change * in_sphere(squares, radius, self.omega)
        return values


@lru_cache(maxsize=16)
def _radius(interaction: Interaction) -> float:
    return sphere_radius(*interaction._supercells)


@lru_cache(maxsize=4)
def _truncation(interaction: Interaction) -> Callable[[_Miller], np.ndarray]:
    fractions = (interaction.fraction, interaction.long_range_fraction)
    rest = (interaction.omega, interaction.slab)
    return wigner_seitz_correction(*interaction._supercells, *fractions, *rest)


@lru_cache(maxsize=16)
def _at_zero(interaction: Interaction) -> float:
    """Gygi and Baldereschi, PRB 34, 4405: the integral of a damped kernel, less its sum.

    Without that, it is what is left of the kernel at G = 0 when its pole is taken out.
    """
    omega, divergence = interaction.omega, interaction.divergence
    long = interaction.long_range_fraction if omega else interaction.fraction
    screened = interaction.fraction - long
    if divergence == "extrapolated-none":
        return 0.0
    if divergence in ("none", "wigner-seitz"):
        return screened * math.pi / omega**2 if omega else 0.0
    damping, extrapolated = 5 / interaction.ecut, divergence == "extrapolated"
    missed = partial(_missed_by_sum, interaction.pairs.cell, interaction.q_mesh, extrapolated)
    value = interaction.fraction * missed(damping)
    if omega:
        value -= screened * missed(damping + 1 / (4 * omega**2))
    return value + long * 4 * math.pi * damping * (not extrapolated)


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
        terms *= np.where(_all_even(np.ix_(*axes)), 0, 8 / 7)
    integral = abs(np.linalg.det(supercell)) / math.sqrt(math.pi * wider)
    return float(integral - terms.sum() + 4 * math.pi * (wider - damping) * (not extrapolated))


def _all_even(miller: _Miller) -> np.ndarray:
    """Whether q+G lies on the mesh of twice the step."""
    first, second, third = (each % 2 == 0 for each in miller)
    return first & second & third
