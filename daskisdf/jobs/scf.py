"""One self-consistent calculation: a job of the single step 0."""

from collections.abc import Mapping
from typing import Any

from ase import Atoms

from daskisdf.jobs.procedure import FINISHED, UNFINISHED, Procedure, finite


class SinglePoint(Procedure):
    @property
    def status(self) -> str:
        return UNFINISHED if self.step < 0 else FINISHED

    @property
    def atoms(self) -> Atoms:
        return self.job.atoms

    def advance(self) -> Mapping[str, Any]:
        positions = self.job.structure.positions
        self._finish_step(positions, finite(self._calculation.evaluate(positions)))
        return self._frame(positions)
