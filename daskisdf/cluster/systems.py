"""The queueing systems, and the commands that submit, watch and cancel their jobs."""

import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from daskisdf.cluster.signals import interrupt_handler_kept
from daskisdf.errors import InputError

# Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the run were done.
with interrupt_handler_kept():
    from dask_jobqueue import HTCondorCluster, LSFCluster, PBSCluster, SGECluster, SLURMCluster

_COMMAND_SECONDS = 120


@dataclass(frozen=True)
class System:
    """`accepted` finds the id in the answer to a submission; `ended` matches that to `query`."""

    cluster: Any
    accepted: str
    query: str
    ended: str
    reads_standard_input: bool = False

    def submit(self, script: Path, command: str) -> str:
        """The new job's id. dask-jobqueue's own submission would hide the queue's complaint."""
        words = shlex.split(command)
        try:
            if self.reads_standard_input:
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
        return found[1]

    def look_up(self, job: str) -> tuple[bool, str]:
        """Whether the job is known to have ended, and what the queue says of it."""
        try:
            answer = _run(shlex.split(self.query.format(job)))
        except (OSError, subprocess.TimeoutExpired) as error:
            return False, str(error)
        text = (answer.stdout + answer.stderr).strip()
        forgotten = not text and answer.returncode == 0
        return forgotten or bool(re.search(self.ended, text)), text

    def cancel(self, jobs: Sequence[str], command: str) -> None:
        """Jobs that have already ended make these commands complain, which does no harm."""
        _run([*shlex.split(command), *jobs])


SYSTEMS = {
    "slurm": System(
        SLURMCluster,
        accepted=r"^(?:Submitted batch job )?(\d+)\b",
        query="squeue --noheader --states=all --format='%T (%r)' --jobs={}",
        ended=r"Invalid job id|^(COMPLETED|CANCELLED|\w*FAIL|TIMEOUT|OUT_OF|PREEMPTED|DEADLINE)",
    ),
    "pbs": System(
        PBSCluster,
        accepted=r"^(\d+(?:\.\S+)?)\s*$",
        query="qstat -f {}",
        ended=r"Unknown Job|Job has finished|job_state = [CF]\b",
    ),
    "lsf": System(
        LSFCluster,
        accepted=r"Job <(\d+)>",
        query="bjobs -noheader -o 'stat pend_reason' {}",
        ended=r"is not found|^(DONE|EXIT)\b",
        reads_standard_input=True,
    ),
    "sge": System(
        SGECluster,
        accepted=r"^(?:Your job )?(\d+)\b",
        query="qstat -j {}",
        ended=r"do not exist|error reason",
    ),
    "htcondor": System(
        HTCondorCluster,
        accepted=r"submitted to cluster (\d+)",
        query="condor_q {} -af JobStatus HoldReason",
        ended=r"^[345] ",  # removed, completed, or held because it cannot start
    ),
}


def _run(
    words: Sequence[str], folder: Path | None = None, text: str = ""
) -> subprocess.CompletedProcess[str]:
    # In a session of its own Ctrl-C cannot kill it between taking a job and printing the id.
    return subprocess.run(
        words,
        cwd=folder,
        input=text,
        capture_output=True,
        errors="replace",
        timeout=_COMMAND_SECONDS,
        start_new_session=True,
        check=False,
    )
