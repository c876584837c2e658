"""Keep the wanted number of jobs in the queue for as long as a run lasts."""

import math
import re
import subprocess
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from daskisdf.cluster.description import Description
from daskisdf.cluster.keys import Keys
from daskisdf.cluster.scripts import job_script, make_job
from daskisdf.cluster.systems import SYSTEMS
from daskisdf.errors import InputError

_SHORT_LIFE_SECONDS = 60.0
_LONGEST_PAUSE_SECONDS = 600.0
_LOG_LINES = 12


@dataclass
class _Job:
    name: str
    id: str
    cancel_command: str
    asked_at: float
    working_since: float = math.inf
    status: str = ""


class Fleet:
    """Submits jobs, replaces those that end, and remembers why any failed. One thread tends it."""

    def __init__(
        self,
        description: Description,
        keys: Keys,
        scheduler: str,
        folder: Path,
        report: Callable[[str], None],
    ) -> None:
        self._description, self._keys, self._scheduler = description, keys, scheduler
        self._folder, self._report = folder, report
        self._system = SYSTEMS[description.system]
        self._jobs: list[_Job] = []
        self._submitted = 0
        self._has_worked = False
        self._failure = ""
        self._hopeless = False
        self._pause = 1.0
        self._changed_at = self._next_submission = self._next_query = -math.inf

    def tend(self, workers: Collection[str], now: float) -> bool:
        """Do what is due, given the connected workers' names. True if more is due at once."""
        present = {name.split("-")[0] for name in workers}
        for job in self._jobs:
            if job.name in present:
                job.working_since = min(job.working_since, now)
                self._has_worked = True
        absent = [job for job in self._jobs if job.name not in present]
        if absent and now >= self._next_query:
            self._look_after(min(absent, key=lambda job: job.asked_at), now)
            # Queues are shared: ask about one job at a time, and ever more rarely.
            self._next_query = now + min(max((now - self._changed_at) / 10, 0.5), 30.0)
        if self._hopeless or now < self._next_submission or not self._is_short(now):
            return False
        try:
            self._submit(now)
        except InputError as error:
            needed = self._description.minimum_jobs or self._description.jobs
            self._fail(str(error), now, hopeless=self._submitted < needed)
        return True

    def diagnose(self) -> str:
        """Why workers may be missing. Raises if none will come."""
        if self._hopeless:
            raise InputError(self._failure)
        waiting = [job for job in list(self._jobs) if job.status and job.working_since == math.inf]
        lines = [f"The queue says of job {job.id}: {_tail(job.status)}" for job in waiting[:1]]
        return "\n".join([*lines, self._failure]).strip()

    def give_up(self, reason: str) -> None:
        self._failure, self._hopeless = reason, True

    def cancel(self) -> None:
        jobs, self._jobs = self._jobs, []
        self._cancel(jobs)

    def _is_short(self, now: float) -> bool:
        if not self._has_worked:
            # Until one job has shown that the script works, a failed one is not worth replacing.
            return self._submitted < self._description.jobs
        lifetime, stagger = self._description.retirement or (math.inf, 0.0)
        # A successor is sent for early, so that it is there to take over the data.
        staying = [job for job in self._jobs if now - job.working_since < lifetime - 2 * stagger]
        return len(staying) < self._description.jobs

    def _submit(self, now: float) -> None:
        name = f"job{self._submitted}"
        job = make_job(self._description, self._keys, self._scheduler, name)
        script = self._folder / f"{name}.sh"
        try:
            script.write_text(job_script(job, self._description))
        except OSError as error:
            raise InputError(f"Cannot write {script}: {error.strerror}.") from error
        identifier = self._system.submit(script, job.submit_command)
        self._jobs.append(_Job(name, identifier, job.cancel_command, asked_at=now))
        self._submitted += 1
        self._changed_at, self._next_query = now, min(self._next_query, now + 1)
        if self._submitted > self._description.jobs:
            self._report(f"Submitted job {identifier} to replace one that ends.")

    def _look_after(self, job: _Job, now: float) -> None:
        ended, job.status = self._system.look_up(job.id)
        job.asked_at = now
        if not ended:
            return
        self._jobs.remove(job)
        self._cancel([job])  # One that is held in an error state would stay in the queue.
        self._changed_at = now
        lifetime, _ = self._description.retirement or (math.inf, 0.0)
        if now - job.working_since > min(_SHORT_LIFE_SECONDS, lifetime / 2):
            self._pause, self._failure = 1.0, ""
            return
        hopeless = not (self._has_worked or self._jobs or self._is_short(now))
        what = "ended early" if job.working_since < now else "ended before its workers connected"
        self._fail(f"Job {job.id} {what}: {_tail(job.status)}\n{self._log_of(job)}", now, hopeless)

    def _fail(self, reason: str, now: float, hopeless: bool = False) -> None:
        if hopeless:
            self.give_up(reason)
            return
        # Many jobs tend to fail together and alike: one report and one pause will do.
        self._failure = reason
        if now >= self._next_submission:
            self._report(reason)
            self._next_submission = now + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    def _log_of(self, job: _Job) -> str:
        number = re.compile(rf"(?<![A-Za-z0-9])[oe]?{job.id.split('.')[0]}(?!\d)")
        logs = [path for path in sorted(self._folder.glob("*")) if number.search(path.name)]
        if not logs:
            return (
                f"It left no log in {self._folder}. If the compute nodes cannot see that folder, "
                "set log_directory to one that they can."
            )
        texts = {path: _tail(path.read_text(errors="replace")) for path in logs}
        return "\n".join(f"{path} ends with:\n{text}" for path, text in texts.items() if text)

    def _cancel(self, jobs: list[_Job]) -> None:
        if not jobs:
            return
        identifiers, command = [job.id for job in jobs], jobs[0].cancel_command
        try:
            self._system.cancel(identifiers, command)
        except (OSError, subprocess.TimeoutExpired):
            self._report(f"Could not cancel our jobs. Run: {command} {' '.join(identifiers)}")


def _tail(text: str) -> str:
    """The last lines, without what could steer a terminal."""
    lines = text.strip().splitlines()[-_LOG_LINES:]
    return "\n".join("".join(filter(str.isprintable, line[:400])) for line in lines)
