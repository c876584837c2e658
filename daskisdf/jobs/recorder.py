"""When frames and checkpoints go to the store."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from daskisdf.jobs.procedure import UNFINISHED, Procedure

if TYPE_CHECKING:
    from daskisdf.io.store.writer import RunWriter

_WORK_PER_WRITE = 25  # a write waits until the run has gone on for this many times its cost
_SECONDS_BETWEEN_FRAMES = 0.5


class Pace:
    """Keeps a repeated write to a small share of the time, whatever the disk and the step cost."""

    def __init__(self, least_seconds: float = 0.0) -> None:
        self._least_seconds = least_seconds
        self._next = -math.inf

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextmanager
    def timing(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        ended = time.monotonic()
        self._next = ended + max(self._least_seconds, _WORK_PER_WRITE * (ended - began))


class Recorder:
    """Follows one procedure. With no writer it does nothing."""

    def __init__(self, writer: "RunWriter | None", procedure: Procedure) -> None:
        self._writer = writer
        self._procedure = procedure
        self._saved_step = procedure.step
        self._interval: int | None = getattr(procedure.job.parameters, "checkpoint_interval", None)
        self._checkpoints, self._frames = Pace(), Pace(_SECONDS_BETWEEN_FRAMES)

    def after_step(self, frame: Mapping[str, Any] | None) -> None:
        if self._writer is None:
            return
        if frame is not None:
            self._writer.append(frame)
        step = self._procedure.step
        due = step % self._interval == 0 if self._interval else self._checkpoints.due
        if due or self._procedure.status != UNFINISHED:
            self.checkpoint()
        elif self._frames.due:
            with self._frames.timing():
                self._writer.publish()

    def checkpoint(self) -> None:
        """Save the last finished step, unless that is done."""
        procedure = self._procedure
        if self._writer and (procedure.step > self._saved_step or procedure.has_warm_start):
            with self._checkpoints.timing():
                state = procedure.state()
                self._writer.checkpoint(procedure.step, state, procedure.status, **procedure.method)
            self._saved_step = procedure.step
