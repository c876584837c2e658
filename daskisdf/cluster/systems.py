"""The queueing systems, and the commands that submit, watch and cancel their jobs."""

import os
import re
import shlex
import subprocess
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from daskisdf.cluster.options import POOL
from daskisdf.cluster.signals import interrupt_handler_kept
from daskisdf.errors import InputError

# Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the run were done.
with interrupt_handler_kept():
    from dask_jobqueue import HTCondorCluster, LSFCluster, PBSCluster, SGECluster, SLURMCluster


@dataclass(frozen=True)
class JobId:
    """A job's number, and the flags that name its cluster if that is not the default one."""

    number: str
    cluster: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.number} ({' '.join(self.cluster)})" if self.cluster else self.number


@dataclass(frozen=True)
class System:
    """A queueing system.

    `accepted` finds a job's number, and any cluster's name, in the answer to its submission.
    `ended` matches the answer to `query` about a job that will not run any more.
    """

    job_class: Any
    accepted: str
    query: str
    ended: str

    def submit(self, script: Path, job: Any) -> JobId:
        """The new job's id. dask-jobqueue's own submission would hide the queue's complaint."""
        words = shlex.split(job.submit_command)
        try:
            if getattr(job, "use_stdin", False):
                answer = _run(words, script.parent, script.read_text())
            else:
                answer = _run([*words, script.name], script.parent)
        except FileNotFoundError as error:
            raise InputError(
                f"There is no command {words[0]} here. Start the run on a node that can submit "
                "jobs, and check `system` in the cluster file."
            ) from error
        except (OSError, subprocess.TimeoutExpired) as error:
            raise InputError(f"{words[0]} failed: {error}") from error
        found = re.search(self.accepted, answer.stdout, re.MULTILINE)
        if answer.returncode or not found:
            complaint = (answer.stderr + answer.stdout).strip()
            raise InputError(f"{words[0]} refused the job {script}:\n{complaint}")
        if name := found.groupdict().get("cluster"):
            return JobId(found[1], (f"--clusters={name}",))
        # HTCondor's other schedulers are named in `submit-command-extra`.
        flags = [words[n : n + 2] for n, word in enumerate(words) if word in ("-name", "-pool")]
        return JobId(found[1], tuple(word for flag in flags for word in flag))

    def look_up(self, job: JobId) -> tuple[bool, str]:
        """Whether the job is known to have ended, and what the queue says of it."""
        command, *words = shlex.split(self.query.format(job.number))
        try:
            answer = _run([command, *job.cluster, *words])
        except (OSError, subprocess.TimeoutExpired) as error:
            return False, str(error)
        text = re.sub(r"(?m)^CLUSTER: .*", "", answer.stdout + answer.stderr).strip()
        forgotten = not text and answer.returncode == 0
        return forgotten or bool(re.search(self.ended, text)), text

    def cancel(self, jobs: Sequence[JobId], command: str) -> list[str]:
        """Cancel the jobs. Returns the commands that could not be run."""
        numbers, failed = defaultdict(list), []
        for job in jobs:
            numbers[job.cluster].append(job.number)
        for cluster in numbers:
            words = [*shlex.split(command), *cluster, *numbers[cluster]]
            try:
                _run(words)  # Jobs that have already ended make it complain, which does no harm.
            except (OSError, subprocess.TimeoutExpired):
                failed.append(shlex.join(words))
        return failed


SYSTEMS = {
    "slurm": System(
        SLURMCluster.job_cls,
        accepted=r"^(?:Submitted batch job )?(\d+)\b(?:(?: on cluster |;)(?P<cluster>\S+))?",
        query="squeue --noheader --all --states=all --format='%T (%r)' --jobs={}",
        ended=r"Invalid job id|^(COMPLETED|CANCELLED|\w*FAIL|TIMEOUT|OUT_OF|PREEMPTED|DEADLINE)",
    ),
    "pbs": System(
        PBSCluster.job_cls,
        accepted=r"^(\d+(?:\.\S+)?)\s*$",
        query="qstat -f {}",
        ended=r"Unknown Job|Job has finished|job_state = [CF]\b",
    ),
    "lsf": System(
        LSFCluster.job_cls,
        accepted=r"Job <(\d+)>",
        query="bjobs -noheader -o 'stat pend_reason' {}",
        ended=r"is not found|^(DONE|EXIT)\b",
    ),
    "sge": System(
        SGECluster.job_cls,
        accepted=r"^(?:Your job )?(\d+)\b",
        query="qstat -j {}",
        ended=r"do not exist|error reason",
    ),
    "htcondor": System(
        HTCondorCluster.job_cls,
        accepted=r"submitted to cluster (\d+)",
        query="condor_q {} -af JobStatus HoldReason",
        ended=r"^[345] ",  # removed, completed, or held because it cannot start
    ),
}


def _run(
    words: Sequence[str], folder: Path | None = None, text: str = ""
) -> subprocess.CompletedProcess[str]:
    # Such defaults of the user's are filters, which could hide our jobs.
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    # In a session of its own Ctrl-C cannot kill it between taking a job and printing the id.
    return subprocess.run(
        words,
        cwd=folder,
        env=variables,
        input=text,
        capture_output=True,
        errors="replace",
        timeout=POOL.command_timeout,
        start_new_session=True,
        check=False,
    )
