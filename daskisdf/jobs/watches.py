"""Watches on the accuracy of a run. Their fields go into checkpoints."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from daskisdf.jobs.options import OPTIONS

logger = logging.getLogger(__name__)


@dataclass
class FitWatch:
    """Warns when the fit error has doubled. `limit` is in Ha per atom."""

    limit: float | None = None

    def see(self, step: int, error: float | None, tolerance: float) -> None:
        if error is None:
            return
        if self.limit is None:
            self.limit = OPTIONS.warning_growth * max(abs(error), tolerance)
        elif abs(error) > self.limit:
            self.limit = OPTIONS.warning_growth * abs(error)
            logger.warning(
                "At step %d the ISDF fit error has grown to %.1e Ha/atom, over twice both its "
                "first value and fit_tolerance. Forces are less accurate than at the start; "
                "consider a new run from here with a higher rank.",
                step,
                abs(error),
            )


@dataclass
class DriftWatch:
    """Warns when the conserved energy, in Ha per atom, has moved, and again at each doubling."""

    first: float | None = None
    limit: float = OPTIONS.drift_warning

    def see(self, step: int, conserved: float) -> None:
        if math.isnan(conserved):
            return
        if self.first is None:
            self.first = conserved
        elif abs(change := conserved - self.first) > self.limit:
            self.limit = OPTIONS.warning_growth * abs(change)
            logger.warning(
                "At step %d the conserved energy has changed by %+.1e Ha/atom since the start. "
                "Shorten timestep or mts; if the change is slow, lower tolerance and "
                "fit_tolerance.",
                step,
                change,
            )


@dataclass
class BasisWatch:
    """Warns when a moving cell changes the cutoff by the share `limit`, and at each doubling."""

    limit: float = OPTIONS.cutoff_change

    def see(self, step: int, first: np.ndarray, cell: np.ndarray) -> None:
        """`first` is the cell in which the plane waves were chosen."""
        changes = np.linalg.svdvals(np.linalg.solve(first, cell)) ** -2 - 1
        if abs(change := float(changes[abs(changes).argmax()])) > self.limit:
            self.limit = OPTIONS.warning_growth * abs(change)
            logger.warning(
                "At step %d the cell has moved so far that its fixed set of plane waves stands "
                "for a cutoff %.0f%% %s than ecut. Export the last frame, and start a new run "
                "from it.",
                step,
                100 * abs(change),
                "higher" if change > 0 else "lower",
            )


@dataclass
class StabilityWatch:
    """Tells an explosion from a hot run, by the energy that comes from nowhere. In Ha.

    Verlet errs by a fraction of the kinetic energy that the atoms really have: from the start, the
    potential or the thermostat. `heat` is the most of that in recent steps, and `reference` the
    recent mean of the conserved energy. `doubts` counts the steps in a row with a suspect gain.
    """

    reference: float | None = None
    heat: float = 0.0
    doubts: int = 0

    @property
    def in_doubt(self) -> bool:
        return 0 < self.doubts <= OPTIONS.doubtful_steps

    def excess(self, conserved: float, kinetic: float, atoms: int, move: float = 0.0) -> float:
        """The energy gained if this step explodes, else 0. `move` is its longest, in bohr."""
        if math.isnan(conserved):
            return 0.0
        reference = conserved if self.reference is None else self.reference
        gain = conserved - reference
        self.reference = reference + gain / OPTIONS.drift_memory
        self.heat = max(self.heat * (1 - 1 / OPTIONS.drift_memory), kinetic - gain)
        limit = max(self.heat, OPTIONS.explosive_gain * atoms)
        if move > OPTIONS.leap:
            limit = min(limit, OPTIONS.leap_gain)
        self.doubts = self.doubts + 1 if gain > OPTIONS.doubtful_share * limit else 0
        return gain if gain > limit else 0.0
