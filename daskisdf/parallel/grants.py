"""The cores and the memory that the system, a container or a batch queue grants this process."""

import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_ROOT = Path("/")
# Of Slurm, SGE, PBS, Torque and LSF, which need not bind a job to the cores that they grant.
_QUEUE_VARIABLES = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"),
    *("NSLOTS", "NCPUS", "PBS_NUM_PPN", "PBS_NP", "LSB_DJOB_NUMPROC"),
)


def core_limits() -> dict[str, int]:
    """Each limit on the number of cores, by its source. The least is what is granted."""
    environment = dict(os.environ)
    if "distributed.nanny" in sys.modules and "MALLOC_TRIM_THRESHOLD_" in environment:
        # A LocalCluster has left its workers' variables here, OMP_NUM_THREADS=1 among them.
        environment = psutil.Process().environ()
    limits = {"this machine": _usable_cores(_ROOT)}
    limits |= {name: _count(environment, name) for name in (*_QUEUE_VARIABLES, "OMP_NUM_THREADS")}
    return {name: count for name, count in limits.items() if count > 0}


def granted_memory() -> float:
    """The least of the machine's memory and the limits of Slurm, cgroups and rlimits, in bytes."""
    per_node, per_core, cores = (
        _count(os.environ, f"SLURM_{name}")
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    limits = [psutil.virtual_memory().total, (per_node or per_core * cores) * 2**20]
    for folder in _cgroups(_ROOT, "memory"):
        limits += _numbers(folder, "memory.max", "memory.limit_in_bytes")
    if hasattr(psutil, "RLIMIT_AS"):
        limits += [psutil.Process().rlimit(n)[0] for n in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def _count(environment: Mapping[str, str], name: str) -> int:
    """The number that a variable holds, or the first of a list; 0 if there is none."""
    first = environment.get(name, "").partition(",")[0].strip()
    return int(first) if first.isdecimal() else 0


@cache
def _usable_cores(root: Path) -> int:
    """The cores of the affinity mask, or fewer under a cgroup's quota of CPU time."""
    from dask.system import CPU_COUNT

    limits = [CPU_COUNT]
    for folder in _cgroups(root, "cpu"):
        match _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota > 0:
                limits.append(math.ceil(quota / period))
    return min(limits)


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup (v1 or v2) and of all above it, which bind it too."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                # Controllers that share a mount, as "cpu,cpuacct", need not have links to it.
                for mount in {controllers, controller if controllers else ""}:
                    yield from (root / "sys/fs/cgroup" / mount / at for at in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The integers in those of the files that exist and do not say "max"."""
    numbers = []
    for name in names:
        with suppress(OSError, ValueError):
            numbers += [int(word) for word in (folder / name).read_text().split()]
    return numbers
