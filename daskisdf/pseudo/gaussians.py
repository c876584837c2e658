"""Radial functions that are sums of Gaussians times powers, whose transforms are analytic."""

# ruff: noqa: E741

from dataclasses import dataclass
from math import comb, prod

import numpy as np


@dataclass(frozen=True, eq=False)
class GaussianSeries:
    """The transform of the sum over k of c[..., k] (r / radius)^(l + 2k) exp(-r^2 / 2 radius^2).

    Each term gives the same Gaussian in q times a Laguerre polynomial L_k^(l + 1/2).
    """

    l: int
    radius: float
    coefficients: np.ndarray

    def __call__(self, q: np.ndarray) -> np.ndarray:
        x = np.asarray(q, dtype=float) * self.radius
        terms = self.coefficients.shape[-1]
        laguerre = np.zeros((terms, terms))
        for k in range(terms):
            for power in range(k + 1):
                rising = prod(2 * (self.l + j) + 1 for j in range(power + 1, k + 1))
                laguerre[k, power] = (-1) ** power * comb(k, power) * rising
        series = np.polynomial.polynomial.polyval(x * x, (self.coefficients @ laguerre).T)
        return series * ((2 * np.pi) ** 1.5 * self.radius**3 * x**self.l * np.exp(-x * x / 2))
