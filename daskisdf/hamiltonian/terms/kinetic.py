"""The kinetic energy, E = sum_n f_n sum_G |c_n(G)|^2 |k+G|^2 / 2."""

import numpy as np
from scipy.special import exprel

from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.operator import Operator
from daskisdf.hamiltonian.terms.term import OrbitalTerm
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import blocks, defer
from daskisdf.parallel.kernels import matched, squared_modulus

# The width in ln(ecut) of the two outermost shells, from which the next plane waves are judged.
_SHELL = 0.05


class Kinetic(OrbitalTerm):
    name = "kinetic"

    def operator(self, basis: OrbitalBasis, single: bool) -> Operator:
        return Operator(basis, diagonal=basis.plane_waves.kinetic)

    def stress(self, psi: Wavefunctions) -> np.ndarray:
        pairs = zip(psi, _by_coefficient(psi), strict=True)
        total = np.sum([each.plane_waves.directional_sum(x) for each, x in pairs], axis=0)
        return -2 * total / psi.basis.density.volume


def pulay_stress(psi: Wavefunctions) -> float:
    """About how much too tensile the cutoff leaves each diagonal entry of the stress, in Ha/bohr^3.

    It is -(2 / 3 volume) dE / d(ln ecut) (Francis and Payne, J. Phys. Condens. Matter 2, 4395). In
    second order, a short plane wave lowers the energy by the kinetic energy that it holds.
    """
    energies, counts = np.zeros((2, 2))
    for each, parts in zip(psi, _by_coefficient(psi), strict=True):
        pw = each.plane_waves.strained(each.plane_waves.unstrained_cell)
        shells = pw.kinetic / pw.cutoff, np.exp([-2 * _SHELL, -_SHELL, _SHELL])
        energies += np.histogram(*shells, weights=parts)[0]
        counts += each.weight * np.histogram(*shells)[0]
    slope = energies.sum() / (2 * _SHELL)
    if energies.all():
        # It falls about exponentially through the shells, and steeply for an ONCV potential.
        inner, outer = energies / counts
        slope /= exprel(2 * max(np.log(inner / outer) - 1.5 * _SHELL, 0))
    return float(2 / 3 * slope / psi.basis.density.volume)


def _by_coefficient(psi: Wavefunctions) -> list[np.ndarray]:
    """The kinetic energy in each coefficient of each spin and k-point."""
    pieces = [
        [defer("kinetic", _electrons, x, each.electrons) for x in blocks(each.coefficients)]
        for each in psi
    ]
    pairs = zip(psi, evaluate(pieces), strict=True)
    return [np.concatenate(parts) * each.plane_waves.kinetic for each, parts in pairs]


def _electrons(coefficients: np.ndarray, electrons: np.ndarray) -> np.ndarray:
    return matched(electrons, coefficients) @ squared_modulus(coefficients)
