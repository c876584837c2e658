"""The Coulomb interaction cut off at a sphere, at two planes or at the Wigner-Seitz cell.

These are Fourier transforms, in Ha bohr^3. A correction is what the cut adds to the periodic
kernel, 4 pi / G^2 with 0 at G = 0.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce
from ducc0.fft import c2c
from scipy.special import erf, wofz

from daskisdf.basis.grid import reciprocal, sphere_reach, squared_lengths

_ZERO = 1e-12
# Images whose squared lengths differ by less than this, in bohr^2, share a point.
_TIE = 1e-7
# Heights count this many times more when a slab's nearest image is chosen, which makes a prism.
_STRETCH = 30.0


def in_sphere(squares: np.ndarray, radius: float, omega: float = math.inf) -> np.ndarray:
    """The transform of erf(omega r) / r within `radius`, at these G^2."""
    finite = np.where(squares > _ZERO, squares, 1.0)
    phases, x = np.sqrt(finite) * radius, omega * radius
    if math.isinf(omega):
        values, at_zero = 1 - np.cos(phases), radius**2 / 2
    else:
        y, edge = np.sqrt(finite) / (2 * omega), math.exp(-(x**2))
        beyond = edge * (np.exp(-1j * phases) * wofz(1j * x - y)).real
        values = np.exp(-(y**2)) - beyond - math.erf(x) * np.cos(phases)
        at_zero = ((x**2 - 0.5) * math.erf(x) + x * edge / math.sqrt(math.pi)) / (2 * omega**2)
    return 4 * np.pi * np.where(squares > _ZERO, values / finite, at_zero)


def slab_correction(cell: np.ndarray, miller: np.ndarray) -> np.ndarray:
    """The correction for a cut at half the cell's height, for each row of Miller indices.

    Rozzi et al., PRB 73, 205119. The third axis may lean. A uniform sheet of unit charge per area
    has the potential -2 pi |z|.
    """
    lattice = reciprocal(cell)
    half, vectors = np.pi / np.linalg.norm(lattice[2]), miller @ lattice
    normal = lattice[2] * half / np.pi
    across = vectors @ normal
    along = np.linalg.norm(vectors - np.outer(across, normal), axis=1)
    ratio = across / np.where(miller[:, :2].any(axis=1), along, np.inf)
    cut = np.exp(-along * half) * (ratio * np.sin(across * half) - np.cos(across * half))
    squares = np.where(miller.any(axis=1), along**2 + across**2, np.inf)
    return np.where(miller.any(axis=1), 4 * np.pi * cut / squares, -2 * np.pi * half**2)


class WignerSeitz:
    """A cell's Wigner-Seitz cell, sampled finely enough for wave numbers up to `highest`.

    It is that of the `unstrained` cell, strained, which keeps a correction smooth in the `cell`.
    That of a `slab` is a prism on the first two axes. Tables are in FFT order, with `squares` as
    their G^2.
    """

    def __init__(
        self, cell: np.ndarray, unstrained: np.ndarray, highest: float, slab: bool = False
    ) -> None:
        normal = np.cross(*unstrained[:2]) / np.linalg.norm(np.cross(*unstrained[:2]))
        chooser = unstrained + slab * _STRETCH * np.outer(unstrained @ normal, normal)
        self._change = change = minkowski_reduce(chooser)[1]
        self._reach = sphere_reach(change @ unstrained, highest**2 / 2).astype(int) + 1
        # With odd lengths, no point of a rectangular box lies on a face.
        shape, self._volume = 2 * self._reach + 1, abs(np.linalg.det(cell))
        self._distances = shortest_distances(change @ cell, shape, change @ chooser)
        frequencies = [np.fft.fftfreq(n, 1 / n) for n in shape]
        self.squares = squared_lengths(reciprocal(change @ cell), frequencies)

    def correction(self, omega: float) -> np.ndarray:
        """The table for erf(omega r) / r, whose periodic kernel is -pi / omega^2 at G = 0.

        It is also that of 1 / r if erfc(omega r) has died out within the cell. Martyna and
        Tuckerman, JCP 110, 2810; Sundararaman and Arias, PRB 87, 165122.
        """
        distances, squares = np.maximum(self._distances, _ZERO), self.squares
        cut = self._volume * c2c(erf(omega * distances) / distances, inorm=2).real
        periodic = 4 * np.pi * np.exp(-squares / (4 * omega**2)) / np.maximum(squares, _ZERO)
        periodic[0, 0, 0] = -np.pi / omega**2
        return cut - periodic

    def look_up(self, table: np.ndarray, miller: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """The values at three arrays of Miller indices that broadcast; 0 beyond the table."""
        reduced = [
            sum(factor * axis for factor, axis in zip(row, miller, strict=True) if factor)
            for row in self._change
        ]
        first, second, third = (abs(m) <= n for m, n in zip(reduced, self._reach, strict=True))
        places = tuple(m % n for m, n in zip(reduced, table.shape, strict=True))
        return np.where(first & second & third, table[places], 0)


def shortest_distances(
    cell: np.ndarray, shape: Sequence[int] | np.ndarray, chooser: np.ndarray
) -> np.ndarray:
    """|r| in `cell` on a grid, for the image of each point that is shortest in the cell `chooser`.

    That must be a reduced cell.
    """
    axes = [np.fft.fftfreq(n) for n in shape]
    x, y, z = np.ix_(*axes)
    edges, metric = np.array([abs(axis).max() for axis in axes]), chooser @ chooser.T

    def gain(lattice: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """What a shift adds to r^2."""
        slope = 2 * lattice @ (shift @ lattice)
        return (slope @ shift / 2 + slope[0] * x + slope[1] * y) + slope[2] * z

    shifts = [
        shift
        for shift in np.array(list(itertools.product((0, -1, 1), repeat=3)))
        if shift @ metric @ shift < 2 * edges @ abs(metric @ shift) + _TIE
    ]
    least, total, count = np.zeros((3, *shape))
    for shift in shifts:
        np.minimum(least, gain(chooser, shift), out=least)
    least += _TIE
    for shift in shifts:
        chosen = gain(chooser, shift) < least
        total += chosen * gain(cell, shift)
        count += chosen
    return np.sqrt(np.maximum(squared_lengths(cell, axes) + total / count, 0))
