"""Random mixtures of the occupied orbitals, whose products stand in for all the pairs.

If x and y have independent coefficients of variance f_i, any quadratic form of x conj(y) has as
its mean the sum of f_i f_j times that form over the pairs.
"""

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.parallel.algebra import overlap, with_precision
from daskisdf.parallel.graph import defer
from daskisdf.parallel.kernels import is_single, squared_modulus

_STREAM = 1


def probe_coefficients(orbitals: Orbitals, count: int, seed: int) -> Delayed:
    """The coefficients of `count` mixtures x, then of `count` mixtures y, as columns.

    They are overlaps with fixed noise. The mixtures then do not depend on the orbitals' phases or
    on the choice among degenerate ones, and an estimate is smooth along a trajectory.
    """
    fixed = orbitals.basis.noise(2 * count, (seed, _STREAM))
    fixed = with_precision(fixed, is_single(orbitals.coefficients.dtype))
    return defer("probes", _weighted, overlap(orbitals.coefficients, fixed), orbitals.occupations)


def probe_products(mixtures: np.ndarray | da.Array) -> np.ndarray:
    """x conj(y) for each probe, as real functions: the real parts, then any imaginary parts."""
    first, second = np.split(mixtures, 2)
    products = first * second.conj()
    return np.concatenate([products.real, products.imag]) if np.iscomplexobj(products) else products


def _weighted(overlaps: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    weights = np.maximum(occupations, 0)
    coefficients = np.sqrt(weights)[:, None] * overlaps
    if not weights.any():
        return coefficients
    squares = squared_modulus(coefficients).sum(axis=0)
    # Columns of equal length scatter less, but with unequal weights they would be biased.
    squares = squares if np.isin(weights, (0, 1)).all() else squares.mean()
    return coefficients * np.sqrt(weights.sum() / squares)
