"""The course of a job's last SCF, which its checkpoints keep for the report."""

from collections.abc import Mapping
from typing import Any

from daskisdf.progress import Observer, ScfProgress, StepProgress


class Iterations:
    """The stage and estimated error of each iteration, and the tolerance, in Ha per atom.

    `kept` is of the last finished step, and before the first of the SCF as far as it has come.
    """

    def __init__(self, kept: Mapping[str, Any]) -> None:
        self.kept = kept
        self._running: list[ScfProgress] = []

    def watching(self, observer: Observer) -> Observer:
        """An observer that takes note, and passes everything on to `observer`."""

        def watch(progress: ScfProgress | StepProgress) -> None:
            if isinstance(progress, ScfProgress):
                self._running[progress.iteration - 1 :] = [progress]
                if not self.kept.get("converged"):
                    self.keep(converged=False)
            observer(progress)

        return watch

    def keep(self, converged: bool = True) -> None:
        if self._running:
            self.kept = {
                "stages": [each.stage for each in self._running],
                "errors": [float(each.error) for each in self._running],
                "tolerance": self._running[-1].tolerance,
                "converged": converged,
            }
