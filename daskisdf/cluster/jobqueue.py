"""The user's configuration of dask-jobqueue, which fills in what a cluster file leaves open."""

import re
from collections.abc import Mapping
from typing import Any

import dask.config
from dask.utils import parse_bytes, parse_timedelta

from daskisdf.errors import InputError

_OLD_NAMES = {
    "extra": "worker_extra_args",
    "job_extra": "job_extra_directives",
    "env_extra": "job_script_prologue",
    "header_skip": "job_directives_skip",
}


def jobqueue_config(system: str) -> dict[str, Any]:
    """What the user set under `jobqueue.<system>`, without dask-jobqueue's own defaults."""

    def section(config: dict[str, Any]) -> dict[str, Any]:
        return underscored(dask.config.get(f"jobqueue.{system}", None, config=config))

    defaults, written = section(dask.config.merge(*dask.config.defaults)), dask.config.collect()
    config = {
        name: value
        for name, value in section(dask.config.config).items()
        if value and (value != defaults.get(name) or name in section(written))
    }
    return {new: config[old] for old, new in _OLD_NAMES.items() if old in config} | config


def underscored(section: Mapping[str, Any] | None) -> dict[str, Any]:
    """Dask's configuration takes a key with hyphens or with underscores."""
    return {name.replace("-", "_"): value for name, value in (section or {}).items()}


def cluster_keys(system: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a cluster file that the configuration sets and `given` does not.

    They are those that we compute with or check. The others go to dask-jobqueue as they are.
    """
    config = jobqueue_config(system)
    names = ["cores", "processes", "interface", "log_directory", "job_directives_skip"]
    keys = {name: config.get(name) for name in names + ["resource_spec"] * (system == "sge")}
    keys["job_name"] = config.get("name")
    if lines := config.get("job_extra_directives"):
        pairs = system == "htcondor" and isinstance(lines, dict)
        keys["job_extra_directives"] = [f"{k} = {lines[k]}" if pairs else k for k in lines]
    try:
        keys |= {n: f"{parse_bytes(config[n]) / 1e6:f} MB" for n in {"memory", "disk"} & {*config}}
        if "walltime" in config and "walltime" not in given:
            keys["walltime"] = f"{_seconds(str(config['walltime']), system)} s"
        if not {"walltime", "lifetime"} & given.keys():
            keys |= _lifetime(" ".join(map(str, config.get("worker_extra_args", ()))))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read a size or a time under {system} in your jobqueue.yaml: {error}"
        ) from error
    cores = given.get("cores", keys["cores"])
    if isinstance(cores, int) and isinstance(keys["processes"], int) and cores % keys["processes"]:
        del keys["processes"]  # It was chosen for another number of cores.
    return {name: value for name, value in keys.items() if value and name not in given}


def _seconds(walltime: str, system: str) -> float:
    """A wall time as the queue reads it: "2:00" is hours to LSF, and minutes to the others."""
    days, _, clock = walltime.rpartition("-")
    fields = [float(field) for field in clock.split(":")]
    if days:
        fields += [0] * (3 - len(fields))
    elif len(fields) <= {"slurm": 1, "lsf": 2}.get(system, 0):
        fields.append(0)
    return 86400 * int(days or 0) + sum(each * 60**n for n, each in enumerate(reversed(fields)))


def _lifetime(arguments: str) -> dict[str, str]:
    """The worker's flags that the pool must know of, to send for successors in time."""
    found = dict(re.findall(r"--(lifetime(?:-stagger)?)[ =]['\"]?([\d.]+ ?[a-z]*)", arguments))
    times = {"lifetime-stagger": "0"} | found if "lifetime" in found else {}
    return {name: f"{parse_timedelta(text)} s" for name, text in underscored(times).items()}
