"""A job's progress as one line, which a notebook rewrites in place."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from daskisdf.jobs.options import OPTIONS
from daskisdf.jobs.outcome import Outcome
from daskisdf.progress import ScfProgress, StepProgress
from daskisdf.units import BOHR, HARTREE


class StatusLine:
    """An observer that hands `show` the last step and the SCF iteration under way."""

    def __init__(self, title: str, show: Callable[[str], None]) -> None:
        self._title, self._show = title, show
        self._began, self._shown = time.monotonic(), -math.inf
        self._step = ""

    def __call__(self, now: ScfProgress | StepProgress) -> None:
        scf = ""
        if isinstance(now, StepProgress):
            self._step = _step_text(now)
        else:
            scf = f"{now.stage} iteration {now.iteration}, error {now.error:.0e} Ha/atom"
        if time.monotonic() - self._shown >= OPTIONS.seconds_between_lines:
            self._shown = time.monotonic()
            self.say(scf)

    def end(self, outcome: Outcome) -> None:
        self.say("finished" if outcome.finished else f"NOT FINISHED: {outcome.stopped_by}")

    def say(self, state: str) -> None:
        parts = "; ".join(part for part in (self._step, state) if part)
        self._show(f"{self._title} ({time.monotonic() - self._began:.0f} s): {parts}")


@contextmanager
def status_line(title: str, wanted: bool | None) -> Iterator[StatusLine]:
    """In a notebook unless unwanted; elsewhere on standard error, and only if `wanted`."""
    show = None if wanted is False else _notebook_display()
    line = StatusLine(
        title, show or (partial(print, file=sys.stderr) if wanted else lambda _: None)
    )
    line.say("starting")
    try:
        yield line
    except BaseException as error:
        line.say(f"NOT FINISHED: {type(error).__name__}")
        raise


def _step_text(now: StepProgress) -> str:
    parts = [f"step {now.step}"]
    if math.isfinite(now.potential_energy):
        parts.append(f"{now.potential_energy * HARTREE:.4f} eV")
    if now.time:
        parts.append(f"{now.temperature:.0f} K")
    elif math.isfinite(now.largest_force):
        parts.append(f"largest force {now.largest_force * HARTREE / BOHR:.3f} eV/A")
    return ", ".join(parts)


def _notebook_display() -> Callable[[str], None] | None:
    ipython = sys.modules.get("IPython")
    if ipython is None or getattr(ipython.get_ipython(), "kernel", None) is None:
        return None
    handle = ipython.display.display({"text/plain": ""}, raw=True, display_id=True)
    return lambda text: handle.update({"text/plain": text}, raw=True)
