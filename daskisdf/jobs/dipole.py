"""The dipole of the cell along a trajectory: that of the ions, and the electrons' Berry phase."""

import logging
from typing import TYPE_CHECKING

import numpy as np
from ase.geometry import minkowski_reduce

from daskisdf.basis.berry import berry_phases
from daskisdf.basis.kpoints import KPoints
from daskisdf.errors import InputError
from daskisdf.jobs.job import Job
from daskisdf.jobs.options import OPTIONS
from daskisdf.parallel.execution import one_blas_thread

if TYPE_CHECKING:
    from daskisdf.scf.born_oppenheimer import BornOppenheimer

logger = logging.getLogger(__name__)


class Dipole:
    """Follows one branch of the dipole, which is only defined up to e times a lattice vector.

    `quanta` are its last components along the lattice vectors, and go into checkpoints. The first
    are within half a quantum of zero. A charged cell's origin is its first centre of mass.
    """

    def __init__(self, job: Job, quanta: np.ndarray | None = None) -> None:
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
        self.quanta = quanta
        # The shortest reciprocal vectors have the least error, however skew the given cell.
        self._millers = minkowski_reduce(np.linalg.inv(structure.cell).T)[1]
        centre = np.average(structure.fractional, axis=0, weights=job.system["masses"])
        self._offset = settings.charge * centre

    def follow(self, engine: "BornOppenheimer", step: int) -> np.ndarray:
        """The dipole of the engine's last SCF, in e bohr."""
        frame, cell = engine.history.frames[0], engine.structure.cell
        with one_blas_thread():
            phases = berry_phases(frame.psi, self._millers)
        ions = engine.setup.charges @ frame.positions @ np.linalg.inv(cell)
        quanta = ions - np.linalg.solve(self._millers, phases / (2 * np.pi)) - self._offset
        before = np.zeros(3) if self.quanta is None else self.quanta
        change = quanta - before
        change -= np.linalg.solve(self._millers, np.round(self._millers @ change))
        if self.quanta is not None and abs(self._millers @ change).max() > OPTIONS.dipole_jump:
            logger.warning(
                "At step %d the dipole has jumped by %.2f of its quantum. The gap may have closed; "
                "take an infrared spectrum only from the steps before or after.",
                step,
                abs(self._millers @ change).max(),
            )
        self.quanta = before + change
        return self.quanta @ cell
