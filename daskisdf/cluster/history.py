"""The history of a run for the dashboard, in bounded memory."""

from collections import deque
from dataclasses import dataclass, field

from daskisdf.cluster.options import DASHBOARD
from daskisdf.progress import ScfProgress, StepProgress

PAGE = "daskisdf"  # its path in the dashboard, and the topic of its events


@dataclass
class History:
    """One run: its latest SCF iterations, and its steps thinned evenly from first to last."""

    title: str
    events: int = 0
    iteration_count: int = 0
    iterations: deque[ScfProgress] = field(
        default_factory=lambda: deque(maxlen=DASHBOARD.most_iterations)
    )
    steps: list[StepProgress] = field(default_factory=list)
    stride: int = 1

    def add(self, progress: ScfProgress | StepProgress) -> None:
        self.events += 1
        if isinstance(progress, ScfProgress):
            self.iterations.append(progress)
            self.iteration_count += 1
            return
        # After a loss the run goes back to a checkpoint, and repeats steps.
        while self.steps and self.steps[-1].step >= progress.step:
            self.steps.pop()
        if self.steps and not self._is_kept(self.steps[-1]):
            self.steps.pop()
        if len(self.steps) >= DASHBOARD.most_steps:
            self.stride *= 2
            self.steps = [step for step in self.steps if self._is_kept(step)]
        self.steps.append(progress)

    def _is_kept(self, progress: StepProgress) -> bool:
        return (progress.step - self.steps[0].step) % self.stride == 0
