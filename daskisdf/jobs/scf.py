"""One self-consistent calculation: a job of the single step 0."""

from collections.abc import Mapping
from typing import Any

from ase import Atoms

from daskisdf.jobs.procedure import FINISHED, UNFINISHED, Procedure, finite
from daskisdf.progress import Observer, ScfProgress, StepProgress


class SinglePoint(Procedure):
    _iterated = False

    @property
    def status(self) -> str:
        return UNFINISHED if self.step < 0 else FINISHED

    @property
    def atoms(self) -> Atoms:
        return self.job.atoms

    @property
    def has_warm_start(self) -> bool:
        return self.step < 0 and self._iterated

    def connect(self, observer: Observer) -> None:
        def noting(progress: ScfProgress | StepProgress) -> None:
            self._iterated = True
            observer(progress)

        super().connect(noting)

    def advance(self) -> Mapping[str, Any]:
        positions = self.job.structure.positions
        result = finite(self._engine.evaluate(positions))
        self._finish_step(positions, result)
        return self._frame(positions, result.forces)

    def _snapshot(self) -> Mapping[str, Any]:
        return self._engine.snapshot(unfinished=self.step < 0)
