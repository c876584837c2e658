"""The cluster file: which jobs to ask a batch queue for."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

from dask.utils import parse_bytes
from pydantic import Field, model_validator

from daskisdf.cluster.jobqueue import cluster_keys
from daskisdf.cluster.options import DASHBOARD, WORKER
from daskisdf.errors import InputError
from daskisdf.settings import Choice, Count, Kind, Quantity, UserModel


@dataclass(frozen=True)
class Word(Kind):
    """Text that stands unquoted in a job's header, so that nothing in it may end its place."""

    punctuation: str = "_.@,+-"

    def read(self, value: Any, name: str) -> str:
        text = str(value) if type(value) is int else value
        pattern = f"[A-Za-z0-9_@][A-Za-z0-9{re.escape(self.punctuation)}]*"
        if not isinstance(text, str) or not re.fullmatch(pattern, text):
            raise InputError(
                f"{name} cannot be {value!r:.60}. It must start with a letter or a digit, "
                f"and hold only those and {' '.join(self.punctuation)}"
            )
        return text


class Line(Kind):
    """One line of a job script, or a path that is quoted there."""

    def read(self, value: Any, name: str) -> str:
        if not isinstance(value, str) or not value.strip():
            raise InputError(f"{name} must be text, not {value!r:.60}.")
        if not value.isprintable() or value.rstrip().endswith("\\"):
            raise InputError(f"{name} must be a single line, not {value!r:.60}.")
        return value.strip()


class Lines(Line):
    def read(self, value: Any, name: str) -> Any:
        lines = value if isinstance(value, list | tuple) else [value]
        return tuple(Line().read(line, f"each entry of {name}") for line in lines)


class Size(Kind):
    def read(self, value: Any, name: str) -> int:
        if isinstance(value, str) and re.fullmatch(r"(?i)\d+(\.\d+)? ?[mgt](i?b)?", value.strip()):
            return parse_bytes(value)
        raise InputError(
            f'{name} must be a size with its unit, such as "64 GB", not {value!r:.60}.'
        )

    def write(self, value: int) -> str:
        return f"{value / 1e6:f} MB"


@dataclass(frozen=True, kw_only=True)
class Duration(Quantity):
    """A time in seconds. Queues disagree on what "30" and "2:00" mean, so both are refused."""

    dimension: Any = "duration"

    def read(self, value: Any, name: str) -> float:
        if re.fullmatch(r"[\d.]+(:\d+)?", str(value).strip()):
            raise InputError(f'{name} = {value!r} is ambiguous. Write "02:00:00" or "30 min".')
        return super().read(value, name)


class Description(UserModel):
    """The keys of a cluster file. Sizes are in bytes, times in seconds, and both are per job."""

    foreign_names: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(["type", "kind", "scheduler", "cluster", "backend"], "system"),
        **dict.fromkeys(["slurm", "pbs", "lsf", "sge", "htcondor"], "system"),
        **dict.fromkeys(["nodes", "workers", "n_workers"], "jobs"),
        "partition": "queue",
        "project": "account",
        "time": "walltime",
        "timeout": "wait",
        "env_extra": "job_script_prologue",
        "job_extra": "job_extra_directives",
    }

    system: Annotated[str, Choice("slurm", "pbs", "lsf", "sge", "htcondor")] = Field(
        description="It names the queueing system: slurm, pbs, lsf, sge or htcondor."
    )
    cores: Annotated[int, Count(1, 4096)] = Field(description="It is the cores of one job.")
    memory: Annotated[int, Size()] = Field(description='It is for one job, such as "64 GB".')
    walltime: Annotated[float, Duration(least=10, most=300 * 86400)] | None = None
    jobs: Annotated[int, Count(1, 10_000)] = 1
    minimum_jobs: Annotated[int, Count(1)] | None = None
    processes: Annotated[int, Count(1)] | None = None
    wait: Annotated[float, Duration()] = 3600.0
    lifetime: Annotated[float, Duration()] | None = None
    lifetime_stagger: Annotated[float, Duration(least=0)] | None = None

    queue: Annotated[str, Word()] | None = None
    account: Annotated[str, Word("_.@:/+-")] | None = None
    job_name: Annotated[str, Word("_.-")] = "daskisdf"
    resource_spec: Annotated[str, Word("_.,:=+-")] | None = None
    disk: Annotated[int, Size()] | None = None
    job_extra_directives: Annotated[tuple[str, ...], Lines()] = ()
    job_directives_skip: Annotated[tuple[str, ...], Lines()] = ()
    job_script_prologue: Annotated[tuple[str, ...], Lines()] = ()

    interface: Annotated[str, Word("_.:-")] | None = None
    host: Annotated[str, Word("_.-")] | None = None
    port: Annotated[int, Count(0, 65535)] = 0
    dashboard_port: Annotated[int, Count(0, 65535)] = DASHBOARD.port
    python: Annotated[str, Line()] | None = None
    log_directory: Annotated[str, Line()] = "daskisdf-jobs"
    local_directory: Annotated[str, Line()] | None = None

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """The description, with what `values` leave open taken from the user's jobqueue.yaml."""
        given = {name: value for name, value in cls.named(values).items() if value is not None}
        taken = cluster_keys(str(given.get("system")).strip().lower(), given)
        try:
            return super().parse(given | taken)
        except InputError as error:
            source = f"\nTaken from your jobqueue.yaml: {', '.join(taken)}." if taken else ""
            raise InputError(f"{error}{source}") from None

    @property
    def workers_per_job(self) -> int:
        """The worker processes in a job: by default the fewest that keep their threads few."""
        threads = max(n for n in range(1, WORKER.most_threads + 1) if self.cores % n == 0)
        return self.processes or self.cores // threads

    @property
    def retirement(self) -> tuple[float, float] | None:
        """A worker's lifetime and the most by which it is staggered, either way."""
        span = self.lifetime or self.walltime
        if span is None:
            return None
        stagger = self.lifetime_stagger
        if stagger is None:
            stagger = min(WORKER.most_stagger, span / 20)
        return self.lifetime or span - stagger - min(WORKER.most_handover, span / 10), stagger

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.cores % self.workers_per_job:
            raise InputError(f"processes = {self.processes} must divide cores = {self.cores}.")
        if self.memory / self.workers_per_job < WORKER.least_memory_in_job:
            raise InputError(
                f"memory is for a whole job, and leaves under {WORKER.least_memory_in_job / 1e6:g}"
                f" MB for each of its {self.workers_per_job} worker processes. Ask for more."
            )
        if (self.minimum_jobs or 0) > self.jobs:
            raise InputError(f"minimum_jobs = {self.minimum_jobs} is more than jobs = {self.jobs}.")
        if self.host and not self.host.strip("0."):
            raise InputError("host must be a name or address at which workers reach this machine.")
        return self

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.walltime is None and self.system != "htcondor":
            raise InputError('walltime is required. It is for one job, such as "04:00:00".')
        if self.retirement:
            lifetime, stagger = self.retirement
            if stagger > lifetime / 4:
                raise InputError("lifetime_stagger must be at most a quarter of the lifetime.")
            if self.walltime and lifetime + stagger >= self.walltime:
                raise InputError(
                    "lifetime plus lifetime_stagger must be less than walltime, or the queue "
                    "kills workers before they hand over their data."
                )
        return self

    @model_validator(mode="after")
    def _check_system(self) -> Self:
        misplaced = {
            "resource_spec": self.system not in ("pbs", "sge"),
            "disk": self.system != "htcondor",
            "queue": self.system == "htcondor",
            "account": self.system == "htcondor",
        }
        for name, wrong in misplaced.items():
            if wrong and getattr(self, name) is not None:
                raise InputError(f"{self.system} has no {name}. Use job_extra_directives.")
        slots = self.resource_spec or any("-pe " in line for line in self.job_extra_directives)
        if self.system == "sge" and self.cores > 1 and not slots:
            raise InputError(
                "SGE gives a job one core unless it names a parallel environment of your site, "
                f'as in job_extra_directives = ["-pe smp {self.cores}"].'
            )
        return self

    @model_validator(mode="after")
    def _check_lines(self) -> Self:
        for line in self.job_extra_directives:
            if self.system != "htcondor":
                form, valid = "--constraint=fast", line.startswith("-")
            else:
                form = "requirements = HasAVX2"
                valid = bool(re.match(r"(?i)(?!(queue|arguments|executable)\b)\+?[\w.]+ *=", line))
            if not valid:
                raise InputError(f"Write job_extra_directives like {form!r}, not {line!r:.60}.")
        for line in self.job_script_prologue:
            try:
                whole = shlex.split(line, comments=True) and not line.endswith(("&&", "|"))
            except ValueError:
                whole = False
            if not whole:
                raise InputError(
                    f"Each entry of job_script_prologue is a whole shell command, not {line!r:.60}."
                    " Options for the queue go in job_extra_directives."
                )
        return self
