"""The Ewald energy, E = 1/2 sum_IJL Z_I Z_J / |R_I - R_J + L|, on a neutralising background."""

import numpy as np
from scipy.special import erfc

from daskisdf.hamiltonian.terms.lattice_sums import (
    DECAY,
    Sum,
    balanced_cutoff,
    compact,
    pair_sum,
    wave_sum,
)
from daskisdf.hamiltonian.terms.term import IonicTerm
from daskisdf.structure import Structure


class Ewald(IonicTerm):
    name = "ewald"


def ewald(structure: Structure, charges: np.ndarray) -> Sum:
    """The energy, forces and stress, for one charge on each atom."""
    structure, charges = compact(structure), np.asarray(charges, dtype=float)
    cutoff = balanced_cutoff(structure)
    beta = DECAY / cutoff

    def screened(i: np.ndarray, j: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        product, potential = charges[i] * charges[j], erfc(beta * r) / r
        gaussian = 2 * beta / np.sqrt(np.pi) * np.exp(-((beta * r) ** 2))
        return product * potential, -product * (potential + gaussian) / r

    def smooth(g2: np.ndarray) -> np.ndarray:
        return 4 * np.pi * np.exp(-g2 / (4 * beta**2)) / g2

    near, near_forces, near_stress = pair_sum(structure, cutoff, screened)
    far, far_forces, far_stress = wave_sum(structure, charges, 2 * beta * DECAY, smooth)
    own = beta / np.sqrt(np.pi) * (charges @ charges)
    background = np.pi * charges.sum() ** 2 / (2 * structure.volume * beta**2)
    stress = near_stress + far_stress + background / structure.volume * np.eye(3)
    return float(near + far - own - background), near_forces + far_forces, stress
