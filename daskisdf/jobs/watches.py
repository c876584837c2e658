"""Warnings that a run is losing accuracy: once at a limit, and again at each doubling.

The fields of a watch go into checkpoints.
"""

import logging
import math
from dataclasses import dataclass

logger = logging.getLogger(__name__)

_GROWTH = 2.0


@dataclass
class FitWatch:
    limit: float | None = None

    def see(self, step: int, error: float | None, tolerance: float) -> None:
        if error is None:
            return
        if self.limit is None:
            self.limit = _GROWTH * max(abs(error), tolerance)
        elif abs(error) > self.limit:
            self.limit = _GROWTH * abs(error)
            logger.warning(
                "At step %d the ISDF fit error has grown to %.1e Ha/atom, over twice both its "
                "first value and fit_tolerance. Forces are less accurate than at the start; "
                "consider a new run from here with a higher rank.",
                step,
                abs(error),
            )


@dataclass
class DriftWatch:
    """In Ha for each atom. The first limit is the kinetic energy of about 100 K."""

    first: float | None = None
    limit: float = 5e-4

    def see(self, step: int, conserved: float) -> None:
        if math.isnan(conserved):
            return
        if self.first is None:
            self.first = conserved
        elif abs(change := conserved - self.first) > self.limit:
            self.limit = _GROWTH * abs(change)
            logger.warning(
                "At step %d the conserved energy has changed by %+.1e Ha/atom since the start. "
                "Shorten timestep or mts; if the change is slow, lower tolerance and "
                "fit_tolerance.",
                step,
                change,
            )
