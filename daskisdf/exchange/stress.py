"""The stress of exact exchange, which at fixed coefficients comes from the kernel alone.

E = -sum_{q+G} v(q+G) S(q+G), where the spectrum S = 1/2 sum_ij f_i f_j |rho_ij|^2 of the pair
densities does not change under strain. The kernel is differenced whole, with its G = 0 term.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import orth

from daskisdf.exchange.kernel import Interaction

_STEP = 1e-4  # of the strain in a central difference


@dataclass(frozen=True)
class KernelSlope(Interaction):
    """The derivative of the kernel along a `strain`, given as its nine entries."""

    strain: tuple[float, ...] = ()

    def on_waves(self) -> np.ndarray:
        return self._difference(Interaction.on_waves)

    def on_box(self, q: np.ndarray) -> np.ndarray:
        return self._difference(lambda each: each.on_box(q))

    def _difference(self, kernel: Callable[[Interaction], np.ndarray]) -> np.ndarray:
        plain, cell = Interaction(**_fields_of(self)), self.pairs.cell
        change = _STEP * cell @ np.reshape(self.strain, (3, 3))
        above, below = (
            replace(plain, pairs=self.pairs.strained(cell + x)) for x in (change, -change)
        )
        return (kernel(above) - kernel(below)) / (2 * _STEP)


def stress_of(interaction: Interaction, energy: Callable[[Interaction], float]) -> np.ndarray:
    """The stress in Ha/bohr^3, from the `energy` that any kernel gives with the same orbitals.

    Only the strains that keep the group of the mesh are tried: one for a cubic crystal.
    """
    group, cell, total = interaction.mesh.group, interaction.pairs.cell, np.zeros(9)
    kept = [group.of_tensor(cell, each).ravel() for each in np.eye(9).reshape(9, 3, 3)]
    for strain in orth(np.transpose(kept), rcond=0.1).T:
        total += strain * energy(KernelSlope(**_fields_of(interaction), strain=tuple(strain)))
    return total.reshape(3, 3) / interaction.pairs.volume


def _fields_of(interaction: Interaction) -> dict:
    return {field.name: getattr(interaction, field.name) for field in fields(Interaction)}
