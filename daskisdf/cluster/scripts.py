"""Job scripts. dask-jobqueue writes them but quotes nothing, so every value is made safe here."""

import math
import os
import re
import shlex
import sys
from pathlib import Path
from typing import Any

from daskisdf.cluster.description import Description
from daskisdf.cluster.jobqueue import jobqueue_config
from daskisdf.cluster.keys import Keys
from daskisdf.cluster.options import LOOPBACK, WORKER
from daskisdf.cluster.systems import SYSTEMS
from daskisdf.cluster.worker import TunedWorker
from daskisdf.errors import InputError


def make_job(description: Description, keys: Keys, scheduler: str, name: str) -> Any:
    """dask-jobqueue's job, to be submitted from the folder that takes its logs.

    It reads from jobqueue.yaml whatever is None or left out here. Those values are not quoted.
    """
    config = jobqueue_config(description.system)
    python = config.get("python") or _quoted(sys.executable)
    python = _path(description.python) if description.python else python
    spelling = str.maketrans({".": "__", "-": "_"})
    variables = (f"DASK_{k.upper().translate(spelling)}={v}" for k, v in WORKER.dask_config)
    prologue = description.job_script_prologue
    if "job_script_prologue" not in description.model_fields_set:
        prologue = config.get("job_script_prologue", ())
    options = {
        "cores": description.cores,
        "memory": description.memory,
        "processes": description.workers_per_job,
        "job_name": description.job_name,
        "interface": description.interface or "",
        "protocol": "tls",
        "python": f"env {' '.join(variables)} {python}",
        "log_directory": ".",
        "local_directory": description.local_directory and _path(description.local_directory),
        "job_script_prologue": [f"cd {_quoted(Path.cwd())}", *filter(None, prologue)],
        "job_extra_directives": list(description.job_extra_directives),
        "job_directives_skip": list(description.job_directives_skip),
        "worker_extra_args": _arguments(description, keys, config.get("worker_extra_args", [])),
    }
    options |= _system_options(description, options["job_script_prologue"])
    return SYSTEMS[description.system].job_class(scheduler, name=name, **options)


def job_script(job: Any, description: Description) -> str:
    """The text to submit."""
    if description.system != "htcondor":
        return job.job_script()
    job.executable = "/bin/bash"
    for name in description.job_directives_skip:
        job.job_header_dict.pop(name, None)
    # HTCondor would expand the shell's $(...) as a macro of its own.
    return re.sub(
        r"(?m)^Arguments = .*", lambda line: line[0].replace("$", "$(DOLLAR)"), job.job_script()
    )


def _arguments(description: Description, keys: Keys, users: list[str]) -> list[str]:
    """The worker's flags. Of two alike the last counts, so the user's cannot undo TLS."""
    arguments = ["--worker-class", f"{TunedWorker.__module__}.{TunedWorker.__name__}"]
    # A worker serves HTTP even without a dashboard, and by default on every interface.
    arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", *users]
    arguments += ["--tls-ca-file", _quoted(keys.certificate), "--tls-cert"]
    arguments += [_quoted(keys.certificate), "--tls-key", _quoted(keys.private)]
    if description.retirement:
        lifetime, stagger = description.retirement
        arguments += ["--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{stagger:.0f}s"]
    return arguments


def _system_options(description: Description, prologue: Any) -> dict[str, Any]:
    if description.system == "htcondor":
        directives = [line.split("=", 1) for line in description.job_extra_directives]
        return {
            "disk": description.disk or description.memory,
            "job_extra_directives": {name.strip(): value.strip() for name, value in directives},
            "job_directives_skip": [],
            # The commands are joined in one line, where a comment would swallow the worker's.
            "job_script_prologue": [f"eval {shlex.quote(line)}" for line in prologue],
        }
    minutes, seconds = divmod(math.ceil(description.walltime or 0), 60)
    if description.system == "lsf":
        walltime = "{:02}:{:02}".format(*divmod(minutes + bool(seconds), 60))
    else:
        walltime = "{:02}:{:02}:{:02}".format(*divmod(minutes, 60), seconds)
    account = "project" if description.system in ("lsf", "sge") else "account"
    options = {"walltime": walltime, "queue": description.queue, account: description.account}
    if description.resource_spec:
        options["resource_spec"] = description.resource_spec
    return options


def _path(path: str) -> str:
    """A quoted path, but for a leading ~ or $VARIABLE, which the job expands on its own node."""
    match = re.fullmatch(r"(~|\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*\})(/.*)?", path)
    if match is None:
        return _quoted(f"./{path}" if path.startswith("-") else path)
    start = "$HOME" if match[1] == "~" else match[1]
    return f'"{start}"' + (_quoted(match[2]) if match[2] else "")


def _quoted(path: str | Path) -> str:
    text = os.fspath(path)
    if not text.isprintable():
        raise InputError(f"A job script cannot hold the path {text!r}. Rename it.")
    return shlex.quote(text)
