"""What a converged calculation gives, in atomic units."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ExchangeReport:
    """How exact exchange was computed. Errors are in Ha for each atom; `None` is not estimated."""

    method: str
    cutoff: float
    grid: tuple[int, int, int]
    automatic: tuple[str, ...]
    rank: float | None = None
    points: int | None = None
    fit_error: float | None = None
    fit_error_bar: float | None = None
    corrected: bool = False


@dataclass(frozen=True, eq=False)
class Result:
    """`energy_terms` add up to `free_energy`; their "entropy" is -TS.

    Levels are indexed by spin, k-point and band. Occupations run to 2 without spin and to 1 with
    it, and hold no k-point weight. `density` is indexed by spin and the three axes of the grid.
    """

    free_energy: float
    zero_smearing_energy: float
    energy_terms: Mapping[str, float]
    forces: np.ndarray
    eigenvalues: np.ndarray
    occupations: np.ndarray
    fermi_level: float
    magnetization: float
    kpoints: np.ndarray
    kpoint_weights: np.ndarray
    density: np.ndarray
    functional: str
    real_orbitals: bool
    exchange: ExchangeReport | None
    error: float
    iterations: int
    semilocal_iterations: int
    exchange_builds: int
    seconds: Mapping[str, float]
