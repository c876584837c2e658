"""A spherical pseudo-atom in the LDA, for the starting density and orbitals, and the cutoff.

The basis is even-tempered Gaussians, in which the orbitals have analytic transforms.
"""

# ruff: noqa: E741

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, gamma

import numpy as np
from scipy.linalg import eigh
from scipy.special import erf

from daskisdf.functionals import Part, evaluate
from daskisdf.functionals.definitions import PERDEW_ZUNGER, SLATER
from daskisdf.pseudo.configuration import shell_occupations
from daskisdf.pseudo.potential import Pseudopotential, RadialFunction
from daskisdf.pseudo.radial import BesselTransform, bessel

CONFINING_RADIUS = 9.0  # bohr; the potential (r / this)^4 Ha binds empty shells as a solid would
RESIDUAL_KINETIC_ENERGY = 0.01  # Ha; forces in water are then right to 0.1 eV/angstrom
_LDA = (Part(SLATER), Part(PERDEW_ZUNGER))
_EXPONENTS = 0.04 * 2.0 ** np.arange(11)
_MAX_ITERATIONS, _TOLERANCE, _HISTORY, _MIXING = 60, 1e-4, 5, 0.5

# Midpoint rules in sqrt(r), to 14 bohr, and in q, to 40/bohr.
_ROOT_R = (np.arange(300) + 0.5) / 300
_R, _DR = 14 * _ROOT_R**2, 28 * _ROOT_R / 300
_DQ = 0.16
_Q = _DQ * (np.arange(250) + 0.5)


@dataclass(frozen=True, eq=False)
class AtomicOrbital:
    """A normalised shell R(r) Y_lm; `occupation` counts the electrons of all its m and spins."""

    l: int
    occupation: float
    energy: float
    coefficients: np.ndarray

    def radial(self, q: np.ndarray) -> np.ndarray:
        """4 pi times the integral of r^2 R(r) j_l(qr)."""
        return _gaussians_of_q(self.l, np.asarray(q, dtype=float)) @ self.coefficients


@dataclass(frozen=True, eq=False)
class PseudoAtom:
    """`density(q)` is the transform of the valence density. Orbitals are in order of energy."""

    density: RadialFunction
    orbitals: tuple[AtomicOrbital, ...]


@dataclass(frozen=True, eq=False)
class _RadialBasis:
    """The Gaussians of one l, with their overlap and their kinetic and nonlocal energy."""

    l: int
    occupations: list[float]
    gaussians_ri: np.ndarray
    overlap: np.ndarray
    fixed: np.ndarray

    def solve(self, potential_r: np.ndarray) -> list[AtomicOrbital]:
        local = (self.gaussians_ri.T * (potential_r * _R**2 * _DR)) @ self.gaussians_ri
        energies, vectors = eigh(self.fixed + local, self.overlap, check_finite=False)
        return [
            AtomicOrbital(self.l, occupation, float(energy), vector)
            for occupation, energy, vector in zip(
                self.occupations, energies, vectors.T, strict=False
            )
        ]


@lru_cache(maxsize=128)
def solve_atom(pseudo: Pseudopotential) -> PseudoAtom:
    """The self-consistent atom, or the nearest to it that was found: it is only a guess."""
    shells = enumerate(shell_occupations(pseudo))
    bases = {l: _radial_basis(pseudo, l, counts) for l, counts in shells if counts}
    to_real_space = _to_real_space()
    external_r = to_real_space @ pseudo.short_range(_Q) + (_R / CONFINING_RADIUS) ** 4
    external_r -= pseudo.valence * erf(_R / pseudo.ion_width) / _R
    core_r = to_real_space @ pseudo.core_density(_Q)
    shell_volume_r = 4 * np.pi * _R**2 * _DR

    density_r = pseudo.valence / (8 * np.pi) * 27 * np.exp(-3 * _R)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    attempts = []
    for _ in range(_MAX_ITERATIONS):
        potential_r = external_r + _hartree(density_r * shell_volume_r)
        potential_r += evaluate(_LDA, (density_r + core_r)[None])[1][0]
        orbitals = [one for basis in bases.values() for one in basis.solve(potential_r)]
        output_r = sum(
            one.occupation / (4 * np.pi) * (bases[one.l].gaussians_ri @ one.coefficients) ** 2
            for one in orbitals
        ) + np.zeros_like(_R)
        error = float(np.abs(output_r - density_r) @ shell_volume_r) / pseudo.valence
        attempts.append((error, output_r, orbitals))
        if error < _TOLERANCE:
            break
        history = [*history[1 - _HISTORY :], (density_r, output_r - density_r)]
        density_r = _anderson(history, shell_volume_r)

    _, density_r, orbitals = min(attempts, key=lambda attempt: attempt[0])
    weighted_r = density_r * _R**2 * _DR * pseudo.valence / (density_r @ shell_volume_r)
    orbitals.sort(key=lambda orbital: orbital.energy)
    return PseudoAtom(BesselTransform(0, _R, weighted_r), tuple(orbitals))


def least_cutoff(pseudo: Pseudopotential) -> int:
    """The cutoff in Ha above which the atom has under `RESIDUAL_KINETIC_ENERGY` per electron.

    That energy estimates the error of the total energy: Rappe et al., Phys. Rev. B 41, 1227 (1990).
    """
    q = np.arange(0, _Q[-1], 0.02)
    weight_q = sum(one.occupation * one.radial(q) ** 2 for one in solve_atom(pseudo).orbitals)
    above_q = np.cumsum((weight_q * q**4 / 2)[::-1])[::-1] * q[1] / (2 * np.pi) ** 3
    return ceil(q[above_q >= RESIDUAL_KINETIC_ENERGY * pseudo.valence].max(initial=0) ** 2 / 2)


@lru_cache(maxsize=1)
def _to_real_space() -> np.ndarray:
    return bessel(0, np.outer(_R, _Q)) * (_Q**2 * _DQ / (2 * np.pi**2))


def _radial_basis(pseudo: Pseudopotential, l: int, occupations: list[float]) -> _RadialBasis:
    sums, products = np.add.outer(_EXPONENTS, _EXPONENTS), np.outer(_EXPONENTS, _EXPONENTS)
    overlap = (2 * np.sqrt(products) / sums) ** (l + 1.5)
    fixed = (2 * l + 3) * products / sums * overlap
    for shell in pseudo.projectors:
        if shell.l == l:
            projections = (shell.radial(_Q) * _Q**2 * _DQ) @ _gaussians_of_q(l, _Q)
            fixed += projections.T @ shell.coupling @ projections / (2 * np.pi) ** 6
    gaussians_ri = _norms(l) * _R[:, None] ** l * np.exp(-np.outer(_R**2, _EXPONENTS))
    return _RadialBasis(l, occupations, gaussians_ri, overlap, fixed)


def _norms(l: int) -> np.ndarray:
    return np.sqrt(2 * (2 * _EXPONENTS) ** (l + 1.5) / gamma(l + 1.5))


def _gaussians_of_q(l: int, q: np.ndarray) -> np.ndarray:
    heights = _norms(l) * (np.pi / _EXPONENTS) ** 1.5 / (2 * _EXPONENTS) ** l
    # The floor keeps the tails out of the slow subnormal numbers.
    decay = np.exp(np.maximum(np.multiply.outer(q * q, -0.25 / _EXPONENTS), -50))
    return heights * q[..., None] ** l * decay


def _hartree(charge_r: np.ndarray) -> np.ndarray:
    """The potential of concentric charged shells."""
    inside_r = np.cumsum(charge_r) - charge_r
    return inside_r / _R + np.cumsum((charge_r / _R)[::-1])[::-1]


def _anderson(history: list[tuple[np.ndarray, np.ndarray]], volume_r: np.ndarray) -> np.ndarray:
    inputs, residuals = (np.array(column) for column in zip(*history, strict=True))
    scaled = residuals * np.sqrt(volume_r)
    weights = np.linalg.lstsq((scaled[-1] - scaled[:-1]).T, scaled[-1], rcond=1e-8)[0]
    return np.append(weights, 1 - weights.sum()) @ (inputs + _MIXING * residuals)
