"""The kinetic energy, E = sum_n f_n sum_G |c_n(G)|^2 |k+G|^2 / 2."""

from daskisdf.basis.basis import OrbitalBasis
from daskisdf.hamiltonian.operator import Operator
from daskisdf.hamiltonian.terms.term import OrbitalTerm


class Kinetic(OrbitalTerm):
    name = "kinetic"

    def operator(self, basis: OrbitalBasis, single: bool) -> Operator:
        return Operator(basis, diagonal=basis.plane_waves.kinetic)
