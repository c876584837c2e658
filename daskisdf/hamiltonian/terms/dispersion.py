"""Grimme's D2 dispersion, E = -(s6 / 2) sum_IJL C6_IJ / r^6 / (1 + exp(-d (r / R_IJ - 1))).

J. Comput. Chem. 27, 1787 (2006).
"""

from collections.abc import Iterable

import numpy as np
from ase.data import atomic_numbers, chemical_symbols
from scipy.special import erfc, expit

from daskisdf.errors import InputError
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

REACH = 200.0  # bohr; pw.x counts no pair further apart
STEEPNESS = 20.0
_UNDAMPED = 2.3  # at this many times the sum of the radii, the damping is within 1e-11 of 1

# C6 in Ry bohr^6 and the radius in bohr, rounded as pw.x prints them, for each run of elements.
_RUNS = """
    H 4.857 1.892         He 2.775 1.912        Li 55.853 1.559       Be 55.853 2.661
    B 108.584 2.806       C 60.710 2.744        N 42.670 2.640        O 24.284 2.536
    F 26.018 2.432        Ne 21.855 2.349       Na 198.087 2.162      Mg 198.087 2.578
    Al 374.319 3.097      Si 320.200 3.243      P 271.980 3.222       S 193.230 3.180
    Cl 175.885 3.097      Ar 159.927 3.014      K 374.666 2.806       Ca 374.666 2.785
    Sc-Zn 374.666 2.952   Ga 589.405 3.118      Ge 593.221 3.264      As 567.896 3.326
    Se 438.498 3.347      Br 432.600 3.305      Kr 416.642 3.264      Rb 855.833 3.076
    Sr 855.833 3.035      Y-Cd 855.833 3.097    In 1294.678 3.160     Sn 1342.899 3.409
    Sb 1333.532 3.555     Te 1101.101 3.575     I 1092.775 3.575      Xe 1040.391 3.555
    Cs 10937.246 3.405    Ba 7874.678 3.330     La 6114.381 3.251     Ce-Lu 4880.348 3.313
    Hf 3646.454 3.378     Ta-Hg 2818.308 3.349  Tl 1990.022 3.322     Pb 1986.206 3.752
    Bi 2191.161 3.673     Po 2204.274 3.586     At 1917.830 3.789     Rn 1983.327 3.762
"""


def _parameters() -> dict[str, tuple[float, float]]:
    words, table = _RUNS.split(), {}
    for run, c6, radius in zip(words[::3], words[1::3], words[2::3], strict=True):
        numbers = [atomic_numbers[symbol] for symbol in run.split("-")]
        for symbol in chemical_symbols[numbers[0] : numbers[-1] + 1]:
            table[symbol] = (float(c6) / 2, float(radius))
    return table


C6_AND_RADIUS = _parameters()


class Dispersion(IonicTerm):
    name = "dispersion"


def check_d2(symbols: Iterable[str]) -> None:
    if missing := sorted(set(symbols) - set(C6_AND_RADIUS)):
        raise InputError(
            f"D2 has no parameters for {', '.join(missing)}: they end at radon. "
            "Leave dispersion out."
        )


def d2(structure: Structure, s6: float) -> Sum:
    """The energy, forces and stress.

    A pair's C6 is a product, so r^-6 has an Ewald sum (Karasawa and Goddard, J. Phys. Chem. 93,
    7320 (1989)). The pairs beyond REACH are then taken out again, as a continuum.
    """
    check_d2(structure.symbols)
    structure = compact(structure)
    c6, radii = np.array([C6_AND_RADIUS[symbol] for symbol in structure.symbols]).T
    strengths = np.sqrt(c6)
    cutoff = max(balanced_cutoff(structure), _UNDAMPED * 2 * radii.max())
    beta = DECAY / cutoff

    def near_part(i: np.ndarray, j: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        contact, x2 = radii[i] + radii[j], (beta * r) ** 2
        damped, gaussian = expit(STEEPNESS * (1 - r / contact)), np.exp(-x2)
        share = gaussian * (1 + x2 + x2**2 / 2) - damped
        slope = STEEPNESS / contact * damped * (1 - damped) - gaussian * x2**3 / r
        bare = strengths[i] * strengths[j] / r**6
        return bare * share, bare * (slope - 6 * share / r)

    def smooth(g2: np.ndarray) -> np.ndarray:
        b = np.sqrt(g2) / (2 * beta)
        shape = (1 - 2 * b**2) * np.exp(-(b**2)) + 2 * np.sqrt(np.pi) * b**3 * erfc(b)
        return np.pi**1.5 * beta**3 / 3 * shape

    near, near_forces, near_stress = pair_sum(structure, cutoff, near_part)
    far, far_forces, far_stress = wave_sum(structure, strengths, 2 * beta * DECAY, smooth)
    uniform = smooth(np.zeros(1))[0] - 4 * np.pi / (3 * REACH**3)
    uniform *= strengths.sum() ** 2 / (2 * structure.volume)
    energy = near + far + uniform - beta**6 / 12 * c6.sum()
    stress = near_stress + far_stress - uniform / structure.volume * np.eye(3)
    return float(-s6 * energy), -s6 * (near_forces + far_forces), -s6 * stress
