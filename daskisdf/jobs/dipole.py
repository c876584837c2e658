"""The dipole of the cell along a trajectory: that of the ions, and the electrons' Berry phase.

The phase for a reciprocal vector b errs by a term in b^3, which is 12% of the dipole of a water
molecule in a box of 6 angstrom. The phase for 2b holds eight times as much, and so removes it.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from ase.geometry import minkowski_reduce

from daskisdf.basis.berry import berry_phases, least_overlaps
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.errors import InputError
from daskisdf.jobs.job import Job
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.parallel.workers import using_threads

if TYPE_CHECKING:
    from daskisdf.scf.born_oppenheimer import BornOppenheimer

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class DipoleOptions:
    jump: float = 0.25  # of a quantum in one step; at a half its branch would be lost
    least_overlap: float = 0.3  # for 2b; at 0.14, in 8 atoms of SiC, it spoils the Born charges


OPTIONS = DipoleOptions()


class Dipole:
    """Follows one branch of the dipole, which is only defined up to e times a lattice vector.

    It starts within half a quantum of zero. A charged cell's origin is its first centre of mass.
    `last` is what the next step goes on from, and goes into checkpoints.
    """

    def __init__(self, job: Job, last: Mapping[str, np.ndarray]) -> None:
        settings, structure = job.settings, job.structure
        if not KPoints(settings.kpts, settings.kpts_shift).is_gamma:
            raise InputError(
                "The dipole is computed at the Gamma point only. Use a larger cell without kpts, "
                "or leave out dipole."
            )
        if settings.smearing:
            raise InputError(
                "The dipole needs whole occupations, and a metal has none. Leave out smearing if "
                "there is a gap, or else dipole."
            )
        self.last = dict(last)
        # The shortest reciprocal vectors have the least error, however skew the given cell.
        self._millers = minkowski_reduce(np.linalg.inv(structure.cell).T)[1]
        centre = np.average(structure.fractional, axis=0, weights=job.system["masses"])
        self._offset = settings.charge * centre

    def follow(self, engine: "BornOppenheimer", step: int) -> np.ndarray:
        """The dipole of the engine's last SCF, in e bohr."""
        frame, cell = engine.history.frames[0], engine.structure.cell
        with using_threads(engine.settings.threads), one_blas_thread():
            electrons = self._electrons(frame.psi)
        ions = engine.setup.charges @ frame.positions @ np.linalg.inv(cell) - self._offset
        quanta = _nearest(self._millers @ ions - electrons, before := self.last.get("quanta", 0))
        if "quanta" in self.last and (jump := abs(quanta - before).max()) > OPTIONS.jump:
            logger.warning(
                "At step %d the dipole has jumped by %.2f of its quantum. The gap may have closed; "
                "take an infrared spectrum only from the steps before or after.",
                step,
                jump,
            )
        self.last["quanta"] = quanta
        return np.linalg.solve(self._millers, quanta) @ cell

    def _electrons(self, psi: Wavefunctions) -> np.ndarray:
        """The sum of b.r / 2 pi over the electrons, up to whole numbers."""
        millers, last = self._millers, self.last
        if "doubled" not in last:  # chosen once, or the dipole would jump
            last["doubled"] = least_overlaps(psi, 2 * millers).min(axis=0) > OPTIONS.least_overlap
        doubled = last["doubled"]
        phases = berry_phases(psi, np.vstack([millers, 2 * millers[doubled]])) / (2 * np.pi)
        turns, twice = phases[:, :3], phases[:, 3:]
        last["excess"] = _nearest(twice - 2 * turns[:, doubled], last.get("excess", 0))
        turns[:, doubled] -= last["excess"] / 6
        return psi.weights @ turns


def _nearest(turns: np.ndarray, target: np.ndarray | float) -> np.ndarray:
    return turns - np.round(turns - target)
