"""The eigensolver within an SCF: how far each call goes, and how much of H it applies.

The corrections to the orbitals are small, and so is the change of the potential between calls.
Both take the long waves of the potential alone, on a coarse grid, while what that misses is small.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.hamiltonian import Hamiltonian, Potential
from daskisdf.scf.davidson import Goal, diagonalize


@dataclass(frozen=True, eq=False)
class Solved:
    """Eigenfunctions `psi` for a `potential`, with their errors before and after, in Ha.

    All of H was last applied for the potential `exact`. Since then `h_psi` has had the waves
    `smooth`, and hides an `unseen` error of the corrections.
    """

    psi: Wavefunctions
    h_psi: Sequence[da.Array]
    potential: Potential
    exact: Potential
    smooth: PlaneWaves | None
    first_error: float
    error: float
    unseen: float


@dataclass(frozen=True)
class Davidson:
    """The eigensolver of an SCF. `tolerance` is the SCF's and `target` this loop's, in Ha."""

    tolerance: float
    target: float = 0.0
    steps: int = 6
    reduction: float = 0.03  # of its error in one call: more is undone by the next potential
    below_density: float = 0.1  # its error over that of the last iteration
    below_target: float = 0.2  # no effort goes into an error below this part of `target`
    empty_error: float = 1e-5  # mean error of the empty eigenvalues in Ha, at any tolerance
    buffer_weight: float = 1e-3  # of a buffer band's error, against an empty band's
    # The cutoffs to try for the long waves, over that of the orbitals. The first whose short waves
    # have less than this mean square, over the cutoff's, hides at most `unseen` of a gain.
    cutoffs: tuple[float, ...] = (1.0, 1.5, 2.2)
    short_waves: float = 1e-5
    unseen: float = 3e-4
    stalled: float = 0.3  # a call that leaves more of its error has stalled
    missed_share: float = 0.3  # the most error that short waves of a change cause, over their size

    def importances(self, psi: Wavefunctions) -> np.ndarray:
        """The weight of each eigenvalue's error: its electrons, and for an empty band a little."""
        empty = np.maximum(np.sum(psi.occupations[:, : psi.bands] < 0.5, axis=1), 1)
        least = np.minimum(self.tolerance / (self.empty_error * empty * len(psi)), psi.weights)
        weights = np.maximum(abs(psi.electrons), least[:, None])
        weights[:, psi.bands :] *= self.buffer_weight
        return weights

    def solve(
        self, hamiltonian: Hamiltonian, psi: Wavefunctions, scf_error: float, last: Solved | None
    ) -> Solved:
        """Better eigenfunctions than `psi`, which the `last` call gave for another potential."""
        least, most = self.below_target * self.target, self.below_density * scf_error
        bases, potential = psi.basis.orbitals, hamiltonian.potential
        smooth = last.smooth if last else self._smooth(potential, psi)
        known, exact, unseen, missed = None, potential, 0.0, 0.0
        # What H psi has gathered of errors may be why the last call gained little.
        if last and smooth and last.error < max(least, self.stalled * last.first_error):
            missed = self.missed_share * (potential - last.exact).short_waves(smooth)
            if last.unseen + missed < max(least, self.below_density * most):
                change = (potential - last.potential).long_waves(smooth, bases)
                known = list(zip(last.h_psi, change, strict=True))
                exact, unseen = last.exact, last.unseen
        share = self.unseen if smooth else 0.0
        goal = Goal(self.reduction, least / len(psi), most / len(psi), self.steps, share)
        operators = hamiltonian.operators(bases, psi.single, smooth)
        found = diagonalize(psi.coefficients, operators, self.importances(psi), goal, known)
        psi = psi.replace(coefficients=found.psi, eigenvalues=found.eigenvalues)
        before, unseen = float(sum(found.first_errors)), unseen + share * float(sum(found.gains))
        error = float(sum(found.errors)) + unseen + missed * bool(known)
        h_psi = found.h_psi if smooth else ()
        return Solved(psi, h_psi, potential, exact, smooth, before, error, unseen)

    def _smooth(self, potential: Potential, psi: Wavefunctions) -> PlaneWaves | None:
        """The fewest waves of the potential that serve the corrections, if any do."""
        for waves in map(psi.basis.smooth, self.cutoffs):
            if potential.short_waves(waves) < self.short_waves * waves.cutoff * psi.electrons.sum():
                return waves
        return None
