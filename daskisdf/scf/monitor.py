"""What watches an SCF: it tells the observer, and ends one that will not converge."""

import logging
from collections.abc import Callable

import numpy as np

from daskisdf.errors import ConvergenceError
from daskisdf.progress import Observer, ScfProgress, Timer
from daskisdf.scf.gap import GAP
from daskisdf.scf.loop import Iteration
from daskisdf.settings import Settings
from daskisdf.units import HARTREE

logger = logging.getLogger(__name__)

# An SCF has stalled if so many iterations have not cut its error by this factor.
_PATIENCE, _PROGRESS = 8, 0.1


class StalledError(ConvergenceError):
    """An SCF with fixed occupations gains nothing more, as it has no gap."""


class Monitor:
    """The record of one SCF's iterations. `tolerance` is in Ha per atom."""

    def __init__(
        self, settings: Settings, atoms: int, tolerance: float, observer: Observer | None
    ) -> None:
        self._settings, self._atoms, self._observer = settings, atoms, observer
        self.tolerance, self.timer = tolerance, Timer()
        self.stages: list[str] = []
        self.builds = 0
        self.last: Iteration | None = None
        self._mark = (0, np.inf)  # the iteration and the error of the last progress

    def record(
        self,
        stage: str,
        state: Iteration,
        energy: float,
        error: float,
        gap: Callable[[Iteration], float] | None,
    ) -> None:
        """Take note of an iteration, whose `energy` and `error` allow for exact exchange.

        `gap` is called only if the SCF has stalled.
        """
        is_new_stage, error = self.stages[-1:] != [stage], error / self._atoms
        self.stages.append(stage)
        self.last, count = state, len(self.stages)
        if count > self._settings.max_iterations or not np.isfinite(error):
            raise ConvergenceError(self._out_of_iterations(error))
        logger.debug("%s %d: %.10f Ha, %.1e", stage, count, energy, error)
        if self._observer:
            values = (self.builds, energy, error, self.tolerance, dict(self.timer.seconds))
            self._observer(ScfProgress(stage, count, *values))
        if is_new_stage or error < _PROGRESS * self._mark[1]:
            self._mark = count, error
        elif count >= self._mark[0] + _PATIENCE * (2 if state.hamiltonian.ace else 1):
            self._mark = count, self._mark[1]
            if gap and not self._settings.smearing and (width := gap(state)) < GAP.closed:
                raise StalledError(self._stalled(width))

    def _stalled(self, gap: float) -> str:
        message = (
            f"The SCF has stalled after {len(self.stages)} iterations, as there is no gap above "
            f"the occupied bands ({gap * HARTREE:.2f} eV). A metal, or a partly filled shell, "
            'needs smearing: set smearing = "gaussian", smearing_width = "0.1 eV".'
        )
        if self._settings.mixing in ("pulay", "linear"):
            message += (
                ' In a long insulator, charge sloshes without screening: set mixing = "auto".'
            )
        return message

    def _out_of_iterations(self, error: float) -> str:
        remedy = "Raise max_iterations or tolerance, or lower mixing_beta"
        if not self._settings.smearing:
            remedy += "; if the gap is small or closed, set smearing"
        builds = f" and {self.builds} exchange builds" if self.builds else ""
        return (
            f"The SCF did not converge in {self._settings.max_iterations} iterations{builds}: its "
            f"error is about {error:.1e} Ha/atom, and the tolerance {self.tolerance:.1e}. {remedy}."
        )
