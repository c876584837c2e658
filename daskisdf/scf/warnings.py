"""What to say of a converged SCF whose result may not be the one that was wanted."""

import logging

from daskisdf.basis.boundary import Axes
from daskisdf.scf.calculation import Calculation, Converged
from daskisdf.scf.degeneracy import has_open_level
from daskisdf.scf.gap import gap_of
from daskisdf.scf.outcome import EMPTY_ENOUGH
from daskisdf.scf.result import Result
from daskisdf.scf.vacuum import BoxWatch
from daskisdf.units import GPA

logger = logging.getLogger(__name__)

_OVERLAP = 1e-5
_LARGE_PULAY = 0.5 * GPA  # shrinks silicon by half a percent of its volume


class Warnings:
    """Those of one run. Each kind is given once."""

    def __init__(self, open_axes: Axes) -> None:
        self._box = BoxWatch(open_axes)
        self._of_occupations = self._of_pulay = False

    def of_scf(
        self, calculation: Calculation, converged: Converged, result: Result, cold: bool
    ) -> None:
        if not self._of_occupations and (text := _of_occupations(calculation, converged, cold)):
            logger.warning(text)
            self._of_occupations = True
        self._box.check(calculation.structure, calculation.setup.charges, result.density)

    def of_stress(self, result: Result) -> None:
        if not self._of_pulay and (pulay := result.pulay_stress or 0) > _LARGE_PULAY:
            logger.warning(
                f"The cutoff leaves a Pulay stress of about {pulay / GPA:.2g} GPa: the pressure is "
                "too low by that much, and a free cell ends too small. Raise ecut."
            )
            self._of_pulay = True


def _of_occupations(calculation: Calculation, converged: Converged, cold: bool) -> str:
    """What to say if the bands were too few, or the occupied ones may not be the best."""
    state, psi, warnings = converged.state, converged.state.psi, []
    if calculation.setup.settings.smearing:
        if calculation.exchange and len(psi.basis.mesh.symmetry) > 1 and has_open_level(psi):
            warnings.append(
                "A degenerate level is partly filled. Exact exchange may split it into a lower "
                "state of less symmetry, which needs symmetry=false."
            )
        if (top := abs(psi.occupations[:, psi.bands - 1]).max()) > EMPTY_ENOUGH:
            warnings.append(f"The highest band has an occupation of {top:.2g}. Raise bands.")
    elif (
        calculation.gap(state) if cold and state.mixed and not calculation.exchange else gap_of(psi)
    ) < -_OVERLAP:
        warnings.append("An empty band lies below an occupied one. A metal needs smearing.")
    return " ".join(warnings)
