"""What the scheduler remembers of runs for the dashboard, in bounded memory."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from daskisdf.cluster.dashboard import PAGE
from daskisdf.progress import ScfProgress, StepProgress

MOST_RUNS = 8
MOST_ITERATIONS = 150
MOST_STEPS = 1000


@dataclass
class History:
    """One run: its latest SCF iterations, and its steps thinned evenly from first to last."""

    title: str
    events: int = 0
    iteration_count: int = 0
    iterations: deque[ScfProgress] = field(default_factory=lambda: deque(maxlen=MOST_ITERATIONS))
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
        if len(self.steps) >= MOST_STEPS:
            self.stride *= 2
            self.steps = [step for step in self.steps if self._is_kept(step)]
        self.steps.append(progress)

    def _is_kept(self, progress: StepProgress) -> bool:
        return (progress.step - self.steps[0].step) % self.stride == 0


class Recorder(SchedulerPlugin):
    """Collects the events of `dashboard_observer`."""

    name = "daskisdf-progress"

    def __init__(self) -> None:
        self.runs: dict[str, History] = {}

    def log_event(self, topic: str, msg: Any) -> None:
        if topic != PAGE:
            return
        if msg["run"] not in self.runs and len(self.runs) == MOST_RUNS:
            del self.runs[next(iter(self.runs))]
        history = self.runs.setdefault(msg["run"], History(msg["title"][:200]))
        kind = ScfProgress if msg["kind"] == ScfProgress.__name__ else StepProgress
        history.add(kind(**msg["fields"]))


def install(dask_scheduler: Scheduler) -> bool:
    """Runs on the scheduler: record events and serve the page, if there is a dashboard."""
    if Recorder.name in dask_scheduler.plugins:
        return True
    served = dask_scheduler.http_application.applications
    dashboard = next((app for app in served if "/status" in getattr(app, "app_paths", ())), None)
    if dashboard is None:
        return False
    from daskisdf.cluster.page import serve

    recorder = Recorder()
    serve(dask_scheduler, dashboard.prefix, recorder.runs)
    dask_scheduler.add_plugin(recorder)
    return True
