"""When frames and checkpoints go to the store."""

import logging
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from daskisdf.errors import InputError
from daskisdf.io.store.writer import RunWriter
from daskisdf.jobs.options import OPTIONS
from daskisdf.jobs.outcome import UnsavedError
from daskisdf.jobs.procedure import UNFINISHED, Procedure

logger = logging.getLogger(__name__)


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
        try:
            yield
        finally:
            ended = time.monotonic()
            self._next = ended + max(self._least_seconds, OPTIONS.work_per_write * (ended - began))


class Recorder:
    """Writes the frames and checkpoints of one procedure. With no writer it does nothing."""

    def __init__(self, writer: RunWriter | None, procedure: Procedure) -> None:
        self._writer = writer
        self._procedure = procedure
        self._saved_step, self._unsaved, self._warned = procedure.step, False, False
        self._interval: int | None = getattr(procedure.job.parameters, "checkpoint_interval", None)
        self._checkpoints, self._frames = Pace(), Pace(OPTIONS.seconds_between_frames)

    def after_iteration(self) -> None:
        """Save the first SCF on its way. A later one has the step before it to start from."""
        if self._procedure.step < 0:
            self._unsaved = True
            if self._checkpoints.due:
                self.try_checkpoint()

    def after_step(self, frame: Mapping[str, Any] | None) -> None:
        if self._writer is None:
            return
        procedure, interval, self._unsaved = self._procedure, self._interval, True
        due = self._saved_step < 0 or (
            procedure.step // interval > self._saved_step // interval
            if interval
            else self._checkpoints.due
        )
        with _saving():
            if frame is not None:
                self._writer.append(frame)
            if (due and not procedure.in_doubt) or procedure.status != UNFINISHED:
                self.checkpoint()
            elif self._frames.due:
                with self._frames.timing():
                    self._writer.publish()

    def checkpoint(self) -> None:
        """Save the last finished step, or the first SCF as it stands, unless that is done."""
        procedure = self._procedure
        if self._writer and self._unsaved:
            with _saving(), self._checkpoints.timing():
                state = procedure.state()
                self._writer.checkpoint(procedure.step, state, procedure.status, **procedure.method)
            self._saved_step, self._unsaved = procedure.step, False

    def try_checkpoint(self) -> None:
        """A checkpoint whose failure must neither end an SCF nor hide another error."""
        try:
            self.checkpoint()
        except UnsavedError as error:
            if not self._warned:
                logger.warning("A checkpoint failed. %s", error)
            self._warned = True


@contextmanager
def _saving() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise UnsavedError(str(error)) from error
