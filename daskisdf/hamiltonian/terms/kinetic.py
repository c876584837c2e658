"""The kinetic energy, E = sum_n f_n sum_G |c_n(G)|^2 |k+G|^2 / 2."""

import numpy as np

from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.operator import Operator
from daskisdf.hamiltonian.terms.term import OrbitalTerm
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import blocks, defer
from daskisdf.parallel.kernels import matched, squared_modulus

# The outer part of the cutoff, from which the energy of the next plane waves is judged.
_EDGE = 0.1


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
    edge = 0.0
    for each, energies in zip(psi, _by_coefficient(psi), strict=True):
        pw = each.plane_waves.strained(each.plane_waves.unstrained_cell)
        edge += energies[pw.kinetic > (1 - _EDGE) * pw.cutoff].sum()
    return float(2 / 3 * edge / -np.log(1 - _EDGE) / psi.basis.density.volume)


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
