"""The worker pool: the wanted number of jobs, kept in the queue for as long as a run lasts."""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from daskisdf.cluster.description import Description
from daskisdf.cluster.keys import Keys
from daskisdf.cluster.options import POOL
from daskisdf.cluster.scripts import job_script, make_job
from daskisdf.cluster.systems import SYSTEMS, JobId
from daskisdf.errors import InputError


@dataclass
class _Job:
    name: str
    id: JobId
    cancel_command: str
    asked_at: float
    working_since: float = math.inf
    status: str = ""


class WorkerPool:
    """Submits jobs, replaces those that end, and remembers why any failed. It is for one thread."""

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
        self._given_up = False
        self._pause = POOL.backoff[0]
        self._changed_at = self._next_submission = self._next_query = -math.inf

    def update(self, workers: Collection[str], now: float) -> bool:
        """Do what is due, given the connected workers' names. True if more is due at once."""
        present = {name.split("-")[0] for name in workers}
        for job in self._jobs:
            if job.name in present:
                job.working_since = min(job.working_since, now)
                self._has_worked = True
        absent = [job for job in self._jobs if job.name not in present]
        if absent and now >= self._next_query:
            self._check(min(absent, key=lambda job: job.asked_at), now)
            # Queues are shared: ask about one job at a time, and ever more rarely.
            least, most = POOL.query
            self._next_query = now + min(max((now - self._changed_at) / 10, least), most)
        if self._given_up or now < self._next_submission or not self._is_short(now):
            return False
        try:
            self._submit(now)
        except InputError as error:
            needed = self._description.minimum_jobs or self._description.jobs
            self._fail(str(error), now, fatal=self._submitted < needed)
        return True

    def diagnose(self) -> str:
        """Why workers may be missing. Raises if none will come."""
        if self._given_up:
            raise InputError(self._failure)
        waiting = [job for job in list(self._jobs) if job.status and job.working_since == math.inf]
        lines = [f"The queue says of job {job.id}: {_tail(job.status)}" for job in waiting[:1]]
        return "\n".join([*lines, self._failure]).strip()

    def give_up(self, reason: str) -> None:
        self._failure, self._given_up = reason, True

    def cancel(self, jobs: list[_Job] | None = None) -> None:
        """Cancel these jobs, or all."""
        jobs = jobs or self._jobs
        self._jobs = [job for job in self._jobs if job not in jobs]
        if jobs:
            for failed in self._system.cancel([job.id for job in jobs], jobs[0].cancel_command):
                self._report(f"Could not cancel our jobs. Run: {failed}")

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
        identifier = self._system.submit(script, job)
        self._jobs.append(_Job(name, identifier, job.cancel_command, asked_at=now))
        self._submitted += 1
        self._changed_at, self._next_query = now, min(self._next_query, now + 1)
        if self._submitted > self._description.jobs:
            self._report(f"Submitted job {identifier} to replace one that ends.")

    def _check(self, job: _Job, now: float) -> None:
        ended, job.status = self._system.look_up(job.id)
        job.asked_at = now
        if not ended:
            return
        self.cancel([job])  # One that is held in an error state would stay in the queue.
        self._changed_at = now
        lifetime, _ = self._description.retirement or (math.inf, 0.0)
        if now - job.working_since > min(POOL.short_life, lifetime / 2):
            self._pause, self._failure = POOL.backoff[0], ""
            return
        fatal = not (self._has_worked or self._jobs or self._is_short(now))
        what = "ended early" if job.working_since < now else "ended before its workers connected"
        self._fail(f"Job {job.id} {what}: {_tail(job.status)}\n{self._log_of(job)}", now, fatal)

    def _fail(self, reason: str, now: float, fatal: bool = False) -> None:
        if fatal:
            self.give_up(reason)
            return
        # Many jobs tend to fail together and alike: one report and one pause will do.
        self._failure = reason
        if now >= self._next_submission:
            self._report(reason)
            self._next_submission = now + self._pause
            self._pause = min(2 * self._pause, POOL.backoff[1])

    def _log_of(self, job: _Job) -> str:
        number = re.compile(rf"(?<![A-Za-z0-9])[oe]?{job.id.number.split('.')[0]}(?!\d)")
        # The random name of the keys' folder may hold the number too.
        logs = [x for x in sorted(self._folder.glob("*")) if number.search(x.name) and x.is_file()]
        if not logs:
            return (
                f"It left no log in {self._folder}. If the compute nodes cannot see that folder, "
                "set log_directory to one that they can."
            )
        texts = {path: _tail(path.read_text(errors="replace")) for path in logs}
        return "\n".join(f"{path} ends with:\n{text}" for path, text in texts.items() if text)


def _tail(text: str) -> str:
    """The last lines, without what could steer a terminal."""
    lines = text.strip().splitlines()[-POOL.log_lines :]
    return "\n".join("".join(filter(str.isprintable, line[:400])) for line in lines)
