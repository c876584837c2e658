"""Whether a warm start may have stayed in a state above the one that a cold start finds.

That happens when an empty orbital has crossed an occupied one, or when moments that had vanished
would form again. Neither shows in the SCF's own error.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskisdf.scf.calculation import Calculation
from daskisdf.scf.gap import GAP
from daskisdf.scf.loop import Iteration
from daskisdf.scf.result import Result
from daskisdf.structure import Structure
from daskisdf.units import HARTREE

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class StabilityOptions:
    # A check waits until an atom has moved this far, in bohr: outside dynamics, and in it.
    moves: tuple[float, float] = (0.02, 0.2)
    gap_slope: float = 1.0  # no gap closes faster, in Ha/bohr, so a wide one waits longer
    narrower: float = 0.002  # than a gap that a cold start has cleared, in Ha, to try again
    lost: float = 0.1  # of an initial moment, or of one Bohr magneton if that is less
    partial: float = 0.05  # orbitals this far from full or empty trade electrons by themselves
    lower: float = 1e-5  # by which a cold start must end lower to be another state, in Ha per atom


STABILITY = StabilityOptions()


@dataclass(frozen=True, eq=False)
class Check:
    """The last check: its `positions`, and the `move` in bohr that the next one waits for.

    The lattice vectors count as three more positions.

    `cleared_gap` is the narrowest semilocal gap, in Ha, at which a cold start was tried.
    """

    positions: np.ndarray
    move: float = 0.0
    cleared_gap: float = 1.0

    @classmethod
    def at(cls, structure: Structure) -> "Check":
        return cls(np.vstack([structure.positions, structure.cell]))

    @classmethod
    def load(cls, saved: Mapping[str, Any], structure: Structure) -> "Check | None":
        if "check_positions" not in saved:
            return None
        # Checkpoints up to format 2 lack the cell.
        positions = np.vstack([saved["check_positions"], structure.cell])[: len(structure) + 3]
        return cls(positions, saved["check_move"], saved["check_cleared_gap"])

    def saved(self) -> dict[str, Any]:
        return {f"check_{name}": value for name, value in vars(self).items()}

    def after(
        self, calculation: Calculation, state: Iteration, result: Result, dynamics: bool
    ) -> tuple["Check", bool]:
        """The check after a warm SCF, and whether a cold start should be tried."""
        structure, least = calculation.structure, STABILITY.moves[dynamics]
        positions, initial = Check.at(structure).positions, structure.moments
        if np.linalg.norm(positions - self.positions, axis=1).max() < max(self.move, least):
            return self, False
        kept = np.sign(initial) * result.atomic_moments
        lost = (kept < STABILITY.lost * np.minimum(abs(initial), 1))[initial != 0]
        if lost.any():
            # Moments may be gone for good. Dynamics cannot afford to keep asking, and beside atoms
            # that keep theirs they mostly form by themselves.
            patient = dynamics or not lost.all()
            move = patient * max(2 * self.move, STABILITY.moves[1])
            return Check(positions, move, self.cleared_gap), True
        occupations = state.psi.occupations
        if abs(occupations - occupations.round()).max() > STABILITY.partial:
            return Check(positions, 0.0, self.cleared_gap), False
        gap = calculation.semilocal_gap(state)
        if gap < min(GAP.closed, self.cleared_gap - STABILITY.narrower):
            return Check(positions, 0.0, gap), True
        cleared = self.cleared_gap if dynamics or gap < GAP.closed else 1.0
        return Check(positions, gap / STABILITY.gap_slope, cleared), False


def is_better(cold: Result, warm: Result) -> bool:
    """Whether to go on from the state that a cold start has found."""
    gain = warm.free_energy - cold.free_energy
    if gain < (margin := STABILITY.lower * len(warm.forces)):
        # Of two states with one energy, the cold one has the moments that were asked for.
        flip = np.ptp(np.array([warm.atomic_moments, cold.atomic_moments]), 0).max()
        return bool(flip > STABILITY.lost and gain > -margin)
    logger.warning(
        "The last orbitals led to a state %.3g eV above that of a cold start. Going on from "
        "the lower one: the electrons have changed their state.",
        gain * HARTREE,
    )
    return True
