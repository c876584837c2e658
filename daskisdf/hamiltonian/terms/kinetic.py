"""The kinetic energy."""

from daskisdf.basis.state import Slot
from daskisdf.hamiltonian.terms.operator import Operator
from daskisdf.hamiltonian.terms.term import OrbitalTerm


class Kinetic(OrbitalTerm):
    name = "kinetic"

    def operator(self, slot: Slot, single: bool) -> Operator:
        return Operator(slot, diagonal=slot.sphere.kinetic)
