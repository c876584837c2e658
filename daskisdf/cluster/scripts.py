"""Job scripts. dask-jobqueue writes them but quotes nothing, so every value is made safe here."""

import math
import os
import re
import shlex
import sys
from pathlib import Path
from typing import Any

from daskisdf.cluster.bound_worker import BoundWorker
from daskisdf.cluster.description import Description
from daskisdf.cluster.environment import LOOPBACK, WORKER_VARIABLES
from daskisdf.cluster.keys import Keys
from daskisdf.cluster.systems import SYSTEMS
from daskisdf.errors import InputError


def job_options(description: Description, keys: Keys) -> dict[str, Any]:
    """Keywords for dask-jobqueue's job. It is submitted from the folder that takes its logs."""
    python = _path(description.python) if description.python else _quoted(sys.executable)
    variables = " ".join(f"{name}={value}" for name, value in WORKER_VARIABLES.items())
    options = {
        "cores": description.cores,
        "memory": description.memory,
        "processes": description.workers_per_job,
        "job_name": description.job_name,
        "interface": description.interface,
        "protocol": "tls",
        "python": f"env {variables} {python}",
        "log_directory": ".",
        "local_directory": description.local_directory and _path(description.local_directory),
        "job_script_prologue": [f"cd {_quoted(Path.cwd())}", *description.job_script_prologue],
        "job_extra_directives": list(description.job_extra_directives),
        "job_directives_skip": list(description.job_directives_skip),
        "worker_extra_args": _worker_arguments(description, keys),
    }
    return options | _system_options(description)


def job_script(job: Any, description: Description) -> str:
    if description.system != "htcondor":
        return job.job_script()
    job.executable = "/bin/bash"
    for name in description.job_directives_skip:
        job.job_header_dict.pop(name, None)
    # HTCondor would expand the shell's $(...) as a macro of its own.
    return re.sub(
        r"(?m)^Arguments = .*", lambda line: line[0].replace("$", "$(DOLLAR)"), job.job_script()
    )


def make_job(description: Description, keys: Keys, scheduler: str, name: str) -> Any:
    job_class = SYSTEMS[description.system].cluster.job_cls
    return job_class(scheduler, name=name, **job_options(description, keys))


def _worker_arguments(description: Description, keys: Keys) -> list[str]:
    arguments = ["--tls-ca-file", _quoted(keys.certificate), "--tls-cert"]
    arguments += [_quoted(keys.certificate), "--tls-key", _quoted(keys.private)]
    arguments += ["--worker-class", f"{BoundWorker.__module__}.{BoundWorker.__name__}"]
    # A worker serves HTTP even without a dashboard, and by default on every interface.
    arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    if description.retirement:
        lifetime, stagger = description.retirement
        arguments += ["--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{stagger:.0f}s"]
    return arguments


def _system_options(description: Description) -> dict[str, Any]:
    if description.system == "htcondor":
        directives = [line.split("=", 1) for line in description.job_extra_directives]
        commands = [f"cd {_quoted(Path.cwd())}"]
        # The commands are joined in one line, where a comment would swallow the worker's.
        commands += [f"eval {shlex.quote(line)}" for line in description.job_script_prologue]
        return {
            "disk": description.disk or description.memory,
            "job_extra_directives": {name.strip(): value.strip() for name, value in directives},
            "job_directives_skip": [],
            "job_script_prologue": commands,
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
