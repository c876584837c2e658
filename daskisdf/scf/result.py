"""What a converged calculation gives, in atomic units."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

# An occupation further than this from empty or full belongs to a metal.
_TAIL = 0.25


@dataclass(frozen=True)
class ExchangeReport:
    """How exact exchange was computed. Errors are in Ha per atom; `None` is not estimated."""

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

    Eigenvalues are indexed by spin, k-point and band. Occupations run to 2 without spin and to 1
    with it, and hold no k-point weight. `density` is indexed by spin and the three axes of the
    grid. `forces` are minus the gradient of the energy. A held magnetization gives two
    `fermi_levels`. Moments are in Bohr magnetons. `kpoints` has one of each k and -k, unfolded from
    the `irreducible_kpoints`. The 3 x 3 `stress` has ASE's sign, and the cutoff leaves it too
    tensile by about `pulay_stress`. An older store lacks the fields that have a default.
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
    fermi_levels: tuple[float, ...] | None = None
    absolute_magnetization: float | None = None
    atomic_moments: np.ndarray | None = None
    space_group: int | None = None
    irreducible_kpoints: int | None = None
    stress: np.ndarray | None = None
    pulay_stress: float | None = None
    vacuum_levels: np.ndarray | None = None  # below and above a neutral slab

    @property
    def reported_forces(self) -> np.ndarray:
        """The forces without the net one, which comes from the grid; pw.x removes it too."""
        return self.forces - self.forces.mean(axis=0)

    @property
    def band_edges(self) -> tuple[float, float] | None:
        """The top of the valence and the bottom of the conduction bands, or None for a metal.

        The bottom is infinite without empty bands. Smearing may leave tails, but each spin must
        fill the same bands at every k-point.
        """
        occupations = self.occupations * len(self.occupations) / 2
        occupied = occupations > 0.5
        if abs(occupations - occupied).max() > _TAIL or (occupied != occupied[:, :1]).any():
            return None
        return self.eigenvalues[occupied].max(), self.eigenvalues[~occupied].min(initial=np.inf)
