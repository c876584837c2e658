"""The two kinds of energy term. Each is made for one set of atomic positions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from daskisdf.basis.state import Channel, Slot
from daskisdf.hamiltonian.terms.operator import Operator
from daskisdf.parallel.execution import evaluate


class DensityTerm(ABC):
    """A functional of the density. Densities and potentials are stored functions, one a spin."""

    name: ClassVar[str]

    @abstractmethod
    def energy_and_potential(self, density: np.ndarray) -> tuple[float, np.ndarray | float]: ...

    def forces(self, density: np.ndarray) -> np.ndarray | float:
        """Minus the derivative by the positions, at a fixed density."""
        return 0.0


class OrbitalTerm(ABC):
    """The occupied trace of an operator that does not depend on the electrons."""

    name: ClassVar[str]

    @abstractmethod
    def operator(self, slot: Slot, single: bool) -> Operator:
        """The operator, ready for orbitals in single or double precision."""

    def energy(self, channels: Sequence[Channel]) -> float:
        values = evaluate(
            [self.operator(each.slot, False).expectations(each.orbitals) for each in channels]
        )
        return sum(
            float(each.electrons @ value) for each, value in zip(channels, values, strict=True)
        )

    def forces(self, channels: Sequence[Channel]) -> np.ndarray | float:
        """Minus the derivative by the positions, at fixed orbitals."""
        return 0.0
