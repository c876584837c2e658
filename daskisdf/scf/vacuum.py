"""What the density says of an open boundary's vacuum: whether it suffices, and a slab's levels.

The truncated kernel takes charges that are over half the box apart for nearer than they are. With
the box cut open in the vacuum and doubled, that error is a convolution.
"""

import logging
from dataclasses import dataclass

import numpy as np

from daskisdf.basis.boundary import Axes, heights, vacuum
from daskisdf.basis.grid import squared_lengths
from daskisdf.basis.truncation import shortest_distances
from daskisdf.settings import Settings
from daskisdf.structure import Structure
from daskisdf.units import HARTREE

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class VacuumOptions:
    # A box suffices if it leaves less than this in the energy, in Ha: in all, or else per atom.
    # The density's response adds about half as much again.
    energy: tuple[float, float] = (5e-5, 2e-6)
    potential: float = 0.005 / HARTREE  # and this in an electron's mean potential
    # Charges are lumped on a grid of this spacing in bohr, with at most so many points in all.
    spacing: float = 0.5
    points: int = 48**3
    moved: float = 0.1  # bohr that the atoms go before the box is judged again
    worse: float = 10.0  # the warning is repeated when the error has grown by this factor


VACUUM = VacuumOptions()


class Charges:
    """The electrons of a `density`, on the grid by spin, and the ions, in a box that is cut open.

    Along periodic axes they are summed.
    """

    def __init__(
        self, structure: Structure, valences: np.ndarray, density: np.ndarray, axes: Axes
    ) -> None:
        self._cell, self._axes = structure.cell, axes
        lengths = np.linalg.norm(structure.cell, axis=1)
        spacing = max(VACUUM.spacing, (lengths[list(axes)].prod() / VACUUM.points) ** (1 / 3))
        self._shape = np.where(np.isin(range(3), axes), np.ceil(lengths / spacing), 1).astype(int)
        electrons, of_ions = density.sum(axis=0) * structure.volume / density[0].size, []
        for axis, (cut, count) in enumerate(zip(vacuum(structure)[0], self._shape, strict=True)):
            points = np.arange(len(electrons)) / len(electrons)
            electrons = np.tensordot(electrons, _shares(points - cut, count), (0, 0))
            of_ions.append(_shares(structure.fractional[:, axis] - cut, count))
        ions = np.einsum("a,ai,aj,ak->ijk", valences, *of_ions, optimize=True)
        self._electrons, self._net = electrons, electrons - ions

    def errors(self) -> tuple[float, float]:
        """What the truncation leaves in the energy and in an electron's mean potential, in Ha."""
        kernel, axes = self._kernel_error(), (0, 1, 2)
        product = np.fft.rfftn(self._net, kernel.shape, axes) * np.fft.rfftn(kernel)
        potential = np.fft.irfftn(product, kernel.shape, axes)[tuple(map(slice, self._net.shape))]
        mean = np.vdot(self._electrons, abs(potential)) / self._electrons.sum()
        return abs(float(np.vdot(self._net, potential))) / 2, float(mean)

    def dipole_per_area(self) -> float:
        """Of a neutral slab, with electrons counted as positive, in 1/bohr."""
        height, count = heights(self._cell)[2], self._shape[2]
        dipole = self._net.ravel() @ np.arange(count + 1) * height / count
        return float(dipole * height / abs(np.linalg.det(self._cell)))

    def _kernel_error(self) -> np.ndarray:
        """The truncated kernel less the true one, on the doubled grid."""
        cell, shape = self._cell, self._shape
        if len(self._axes) == 1:
            height, apart = heights(cell)[2], abs(np.fft.fftfreq(2 * shape[2], 1 / 2))
            too_near = height * (apart - np.minimum(apart, 1 - apart))
            return 2 * np.pi * height / abs(np.linalg.det(cell)) * too_near[None, None]
        true = np.sqrt(squared_lengths(cell, [np.fft.fftfreq(2 * n, 1 / 2) for n in shape]))
        taken = np.tile(shortest_distances(cell, shape, cell), (2, 2, 2))
        return 1 / np.maximum(taken, VACUUM.spacing) - 1 / np.maximum(true, VACUUM.spacing)


def vacuum_levels(
    structure: Structure, valences: np.ndarray, density: np.ndarray, settings: Settings
) -> np.ndarray | None:
    """An electron's potential energy below and above a neutral slab, in Ha; else there is none."""
    if settings.boundary != "slab" or settings.charge:
        return None
    dipole = Charges(structure, valences, density, settings.open_axes).dipole_per_area()
    return 2 * np.pi * dipole * np.array([-1, 1])


class BoxWatch:
    """Warns of a box that is too small, and again if moving atoms make it much worse."""

    def __init__(self, axes: Axes) -> None:
        self._axes, self._tolerated = axes, 1.0
        self._judged: np.ndarray | float = np.inf

    def check(self, structure: Structure, valences: np.ndarray, density: np.ndarray) -> None:
        geometry = np.vstack([structure.cell, structure.positions])
        if not self._axes or abs(geometry - self._judged).max() < VACUUM.moved:
            return
        self._judged = geometry
        energy, potential = Charges(structure, valences, density, self._axes).errors()
        allowed = max(VACUUM.energy[0], VACUUM.energy[1] * len(structure))
        if (excess := max(energy / allowed, potential / VACUUM.potential)) <= self._tolerated:
            return
        self._tolerated = VACUUM.worse * excess
        name, side = ("slab", "height") if len(self._axes) == 1 else ("isolated", "sides")
        logger.warning(
            f"The box is too small for boundary = {name}: its {side} must be twice the extent of "
            f"the density. The energy errs by about {max(energy, potential):.0e} Ha, and "
            "eigenvalues by several times that. Add vacuum. If that does not help, the cutoff is "
            "too low or an electron is not bound."
        )


def _shares(fractions: np.ndarray, intervals: int) -> np.ndarray:
    """Each point's share at the ends of equal intervals, which keeps the charge and the dipole."""
    if intervals == 1:
        return np.ones((len(fractions), 1))
    return np.maximum(1 - abs(fractions[:, None] % 1 * intervals - np.arange(intervals + 1)), 0)
