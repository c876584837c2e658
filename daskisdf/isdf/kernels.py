"""The arithmetic of the fit, on blocks of shape (functions, grid points)."""

import numpy as np

from daskisdf.parallel.kernels import matched, squared_modulus, widened

EXPONENTS = {"sm": 1.0, "ssm": 2.0, "scm": 3.0, "sqm": 4.0}
PRODUCTS = {"nao": 1.0, "psm": 2.0}
# Added to the unit diagonal of A, which is singular whenever there are more points than the
# pairs have dimensions. It leaves out what is below 1e-5 of the pairs' amplitude.
RIDGE = 1e-10
# Beyond this magnification of rounding errors, the fit is done in double precision.
SINGLE_PRECISION_LIMIT = 300
_BATCH, _NARROWEST = 2**16, 256


def point_weights(
    values: np.ndarray, left: np.ndarray, right: np.ndarray, weight: str | float
) -> np.ndarray:
    """A sum (eq. 16 of arXiv:2208.07731) or a product (eqs. 14, 15) of moduli, for K-means."""
    exponent = (EXPONENTS | PRODUCTS)[weight] if isinstance(weight, str) else weight
    first, second = _summed_powers(values, np.array([left, right]), exponent)
    return first * second if weight in PRODUCTS else first + second


def quasi_density(values: np.ndarray, samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """P[mu, r] = sum_i w_i u_i(r) conj(u_i(r_mu)), over the stretch of weights that are not 0."""
    used = np.flatnonzero(weights)
    span = slice(used[0], used[-1] + 1) if used.size else slice(0)
    return matched(samples[span].conj().T * weights[span], values) @ values[span]


def hole(values: np.ndarray, samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """|P[mu, r]|^2, the exchange hole around each point times the density there."""
    return squared_modulus(quasi_density(values, samples, weights))


def pair_overlaps(
    values: np.ndarray, samples: np.ndarray, left: np.ndarray, right: np.ndarray, real: bool
) -> np.ndarray:
    """B[mu, r] = P conj(Q): the pair products at r against those at r_mu, summed over pairs."""
    common = np.minimum(left, right)
    shared = quasi_density(values, samples, common) if common.any() else 0
    first, second = (
        quasi_density(values, samples, own) + shared if own.any() else shared
        for own in (left - common, right - common)
    )
    assert isinstance(first, np.ndarray)
    assert isinstance(second, np.ndarray)
    if not np.iscomplexobj(first):
        return np.multiply(first, second, out=first)
    if real:
        product = first.real * second.real
        product += first.imag * second.imag
        return product
    return first * second.conj()


def gram_tile(
    columns: np.ndarray,
    rows: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    real: bool,
    diagonal: bool,
) -> np.ndarray:
    """A tile of A, which is B at the points."""
    tile = pair_overlaps(columns, rows, left, right, real)
    return tile + RIDGE * np.eye(len(tile)) if diagonal else tile


def pair_norms(values: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum over pairs of their squared modulus at each point."""
    first, second = _summed_powers(values, np.array([left, right]), 2)
    return first * second


def _summed_powers(values: np.ndarray, weights: np.ndarray, exponent: float) -> np.ndarray:
    """sum_i (sqrt(w_i) |u_i|)^exponent for each row of `weights`, in pieces that fit the cache."""
    weights, sums = weights ** (exponent / 2), np.empty((len(weights), values.shape[1]))
    width = max(_BATCH // len(values), _NARROWEST)
    for start in range(0, values.shape[1], width):
        powers = widened(squared_modulus(values[:, start : start + width]))
        if exponent != 2:
            powers **= exponent / 2
        sums[:, start : start + width] = weights @ powers
    return sums


def balancing(norms: np.ndarray) -> np.ndarray:
    """The factor on the pairs at each point that makes the diagonal of A one."""
    return np.divide(1, np.sqrt(norms), out=np.zeros_like(norms), where=norms > 0)


def take_points(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return widened(values.take(indices, axis=1))


def join_samples(pieces: list[np.ndarray], scale: np.ndarray) -> np.ndarray:
    return np.concatenate(pieces, axis=1) * scale
