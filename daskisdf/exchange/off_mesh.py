"""The kernel of exchange between the mesh and a k-point that need not lie on it.

Sampled at q + G off the mesh, the Coulomb kernel would spike whenever q nearly vanishes. Instead
the mesh's own kernel, G = 0 term and all, goes to real space, where it has the period of the
supercell, and is cut off at the Wigner-Seitz cell. The transform of that is smooth in q, keeps
the symmetry of the lattice, and on the mesh is the kernel of the SCF.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from ducc0.fft import c2c

from daskisdf.basis.grid import Shape, fractional_points
from daskisdf.exchange.isdf.kmesh.transfers import nearby_images
from daskisdf.exchange.kernel import Interaction

_POINTS_AT_ONCE = 2**13
# Images whose squared lengths differ by less than this, in bohr^2, share a point.
_TIE = 1e-7


@dataclass(frozen=True, eq=False)
class _Truncated:
    """`values` at the `vectors`, in the cell's own axes; `points` index the supercell's grid."""

    points: np.ndarray
    vectors: np.ndarray
    values: np.ndarray


def kernel_table(interaction: Interaction, kpoint: np.ndarray) -> np.ndarray:
    """The kernel at `kpoint` - k' + G for all k' and G, as one row for `kernel_between`."""
    truncated, shape = _truncated(interaction), _supercell_grid(interaction)
    angles = 2 * np.pi * (truncated.vectors @ (kpoint - _origin(interaction)))
    real, imaginary = (
        np.bincount(truncated.points, truncated.values * part(-angles), math.prod(shape))
        for part in (np.cos, np.sin)
    )
    return c2c((real + 1j * imaginary).reshape(shape)).real.reshape(1, -1).copy()


def kernel_between(table: np.ndarray, interaction: Interaction, source: np.ndarray) -> np.ndarray:
    """The kernel for pairs with the mesh's k-point `source`, in the form of `on_box`."""
    steps = np.rint((_origin(interaction) - source) * interaction.mesh.shape).astype(int)
    return table.reshape(_supercell_grid(interaction))[_frequencies(interaction, steps)]


@lru_cache(maxsize=1)
def _truncated(interaction: Interaction) -> _Truncated:
    shape, cells = _supercell_grid(interaction), np.array(interaction.mesh.shape)
    kernel = np.empty(shape)
    for steps in itertools.product(*map(range, cells)):
        kernel[_frequencies(interaction, np.array(steps))] = interaction.on_box(steps / cells)
    periodic = c2c(kernel, forward=False, inorm=2).real.ravel()
    supercell, pieces = cells[:, None] * interaction.pairs.cell, []
    for points in np.array_split(np.arange(kernel.size), math.ceil(kernel.size / _POINTS_AT_ONCE)):
        images = nearby_images(fractional_points(shape, points), supercell)
        squares = np.vecdot(*[images @ supercell] * 2)
        shortest = squares < squares.min(axis=0) + _TIE
        owners = np.nonzero(shortest)[1]
        shares = periodic[points] / shortest.sum(axis=0)
        pieces.append((points[owners], images[shortest] * cells, shares[owners]))
    return _Truncated(*map(np.concatenate, zip(*pieces, strict=True)))


def _frequencies(interaction: Interaction, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where q + G lies in the supercell's box, for q of so many `steps` along the mesh."""
    axes = zip(interaction.pairs.shape, interaction.mesh.shape, steps, strict=True)
    return np.ix_(*((np.arange(n) * cells + step) % (n * cells) for n, cells, step in axes))


def _supercell_grid(interaction: Interaction) -> Shape:
    n1, n2, n3 = np.multiply(interaction.pairs.shape, interaction.mesh.shape).tolist()
    return n1, n2, n3


def _origin(interaction: Interaction) -> np.ndarray:
    return np.array(interaction.mesh.shift) / 2 / interaction.mesh.shape
