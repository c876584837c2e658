"""Spherical Bessel transforms of functions given on a radial mesh."""

# ruff: noqa: E741

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import spherical_jn

STEP = 0.01  # of the table in q, as in pw.x
_BLOCK, _FINE = 256, 16


def simpson_weights(dr: np.ndarray) -> np.ndarray:
    """Simpson's rule on a mesh with spacings `dr`. Like pw.x, it leaves out an even last point."""
    odd = len(dr) - 1 + len(dr) % 2
    weights = np.zeros(len(dr))
    weights[:odd:2], weights[1:odd:2] = 2, 4
    weights[[0, odd - 1]] = 1
    return weights * dr / 3


@dataclass(frozen=True, eq=False)
class BesselTransform:
    """4 pi times the sum over the mesh of `weighted` j_l(qr), where `weighted` is r^2 f(r) dr.

    `weighted` holds one function or rows of them. Values are interpolated from a table in q.
    """

    l: int
    r: np.ndarray
    weighted: np.ndarray

    def exact(self, q: np.ndarray) -> np.ndarray:
        return 4 * np.pi * self.weighted @ bessel(self.l, np.outer(self.r, q))

    def __call__(self, q: np.ndarray) -> np.ndarray:
        x = np.asarray(q, dtype=float) / STEP
        first = np.maximum(x.astype(np.intp) - 1, 0)
        blocks = range((first.max(initial=0) + 3) // _BLOCK + 1)
        table = np.concatenate([_table_block(self, block) for block in blocks], axis=-1)
        # The cubic through four entries, in Newton's form.
        t = x - first
        value = np.diff(table, 3).take(first, axis=-1)
        for order in (2, 1, 0):
            value *= (t - order) / (order + 1)
            value += np.diff(table, order).take(first, axis=-1)
        return value


def bessel(l: int, x: np.ndarray) -> np.ndarray:
    return spherical_jn(l, x) if l else np.sinc(x / np.pi)


@lru_cache(maxsize=1024)
def _table_block(transform: BesselTransform, block: int) -> np.ndarray:
    q, r = STEP * np.arange(block * _BLOCK, (block + 1) * _BLOCK), transform.r
    if transform.l:
        return transform.exact(q)
    # By the addition theorem, the sum over sin(qr) / r is a product of two narrow matrices.
    coarse, fine = np.outer(q[::_FINE], r), np.outer(r, q[:_FINE] - q[0])
    over_r = (transform.weighted / np.where(r > 0, r, np.inf))[..., None, :]
    sums = (over_r * np.sin(coarse)) @ np.cos(fine) + (over_r * np.cos(coarse)) @ np.sin(fine)
    table = sums.reshape(*sums.shape[:-2], -1) / np.where(q > 0, q, np.inf)
    return 4 * np.pi * (table + transform.weighted @ np.logical_or.outer(r == 0, q == 0))
