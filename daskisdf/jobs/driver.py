"""Carry a job through its steps, stops and lost workers."""

import logging
import shlex
from collections.abc import Mapping
from dataclasses import dataclass

from daskisdf import cluster
from daskisdf.errors import ConvergenceError, InputError
from daskisdf.io.store.checkpoints import State
from daskisdf.io.store.writer import RunWriter
from daskisdf.jobs.job import Job
from daskisdf.jobs.options import OPTIONS
from daskisdf.jobs.outcome import Outcome, UnsavedError
from daskisdf.jobs.procedure import FINISHED, UNCONVERGED, UNFINISHED, Explosion, Procedure
from daskisdf.jobs.recorder import Recorder
from daskisdf.jobs.scf import SinglePoint
from daskisdf.jobs.stopping import Stopped, StopRequest
from daskisdf.parallel.workers import using_threads
from daskisdf.progress import Observer, ScfProgress, StepProgress

logger = logging.getLogger(__name__)


def procedure_for(job: Job, state: State | None) -> Procedure:
    """The procedure of a job, at its checkpoint. Only its own modules are loaded."""
    if job.kind == "md":
        from daskisdf.jobs.md import Dynamics

        return Dynamics(job, state)
    if job.kind == "relax":
        from daskisdf.jobs.relax import Relaxation

        return Relaxation(job, state)
    return SinglePoint(job, state)


@dataclass
class Driver:
    """Runs a job. A start, a resume and a recovery all go on from the last checkpoint."""

    job: Job
    writer: RunWriter | None
    observer: Observer | None
    stop: StopRequest
    # How the job now differs from what the store says of it.
    changes: Mapping[str, object] | None = None

    def run(self) -> Outcome:
        losses, furthest = 0, -1
        while True:
            procedure = None
            try:
                with using_threads(self.job.settings.threads):
                    procedure = self._rewind()
                    return self._go_on(procedure)
            except UnsavedError as error:
                assert procedure is not None
                done = procedure.status == FINISHED
                error.outcome = self._outcome(procedure, None if done else "a failed write")
                raise
            except BaseException as error:
                if not cluster.lost_work(error):
                    raise
                reached = -1 if procedure is None else procedure.step
                losses, furthest = (1, reached) if reached > furthest else (losses + 1, furthest)
                if losses > OPTIONS.most_losses:
                    raise InputError(
                        f"Workers were lost {losses} times with no step gained, most often for "
                        "lack of memory. Look at their logs, give them more, and resume."
                    ) from error
            try:
                with self.stop.waiting():
                    logger.warning(
                        "Data went with a lost worker. Going back to %s.",
                        "the last checkpoint" if self.writer else "the start, as there is no store",
                    )
                    cluster.await_workers()
            except Stopped:
                # A queue ends the workers with the driver, so no new checkpoint can be written.
                state = self.writer.rewind(orbitals=False) if self.writer else None
                return self._outcome(procedure_for(self.job, state), self.stop.reason)

    def _rewind(self) -> Procedure:
        if self.writer is None:
            return procedure_for(self.job, None)
        procedure = procedure_for(self.job, self.writer.rewind())
        steps = getattr(self.job.parameters, "steps", 0)
        if procedure.step > steps:
            raise InputError(
                f"The run is already at step {procedure.step}, and steps = {steps} is the total "
                f"from its start. For {steps} more, give {procedure.step + steps}."
            )
        self.writer.carry_on({**(self.changes or {}), "status": procedure.status})
        if procedure.status == FINISHED:
            logger.info("The run had already finished.")
        elif procedure.step >= 0:
            logger.info("Resuming from the checkpoint of step %d.", procedure.step)
        elif procedure.is_resumed:
            logger.info("Resuming the SCF from its checkpoint.")
        return procedure

    def _go_on(self, procedure: Procedure) -> Outcome:
        recorder, first_step = Recorder(self.writer, procedure), procedure.step
        try:
            self._take_steps(procedure, recorder)
        except Stopped:
            recorder.checkpoint()
            is_stuck = procedure.last and procedure.step == first_step
            if is_stuck and self.stop.reason == "max_time":
                logger.warning("No step was finished within max_time. Allow more time.")
            return self._outcome(procedure, self.stop.reason)
        except Explosion as error:
            raise ConvergenceError(f"{error} {self._retreat()} {error.remedy}") from error
        except ConvergenceError:
            recorder.try_checkpoint()
            raise
        if procedure.status == UNCONVERGED:
            raise ConvergenceError(procedure.failure())
        return self._outcome(procedure, None)

    def _retreat(self) -> str:
        """Drop the frames after the last checkpoint, and say how to go on."""
        if self.writer is None:
            return "Start again with"
        step = procedure_for(self.job, self.writer.rewind(orbitals=False)).step
        self.writer.carry_on({})
        store = shlex.quote(str(self.writer.path))
        return (
            f"The store ends at its checkpoint of step {step}. Go on with: daskisdf resume {store}"
        )

    def _take_steps(self, procedure: Procedure, recorder: Recorder) -> None:
        def watch(progress: ScfProgress | StepProgress) -> None:
            if self.observer:
                self.observer(progress)
            recorder.after_iteration()
            self.stop.check()

        if procedure.status == UNFINISHED:
            procedure.connect(watch)
        while procedure.status == UNFINISHED:
            self.stop.check()
            before = procedure.step
            recorder.after_step(procedure.advance())
            if self.observer and procedure.last and procedure.step > before:
                self.observer(procedure.last)

    def _outcome(self, procedure: Procedure, stopped_by: str | None) -> Outcome:
        store = self.writer.path if self.writer else None
        atoms, result, last = procedure.atoms, procedure.result, procedure.last
        used = getattr(self.job.start, "used", None)
        return Outcome(self.job.kind, stopped_by, atoms, result, last, store, used)
