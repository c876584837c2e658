"""The cores and the memory that a run counts on are those that it was granted."""

import os
import subprocess
import sys
import threading

import dask
import dask.system
import psutil
import pytest

from daskisdf.parallel import grants
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.workers import own_cores, resources, total_memory, using_threads

VARIABLES = [*grants._QUEUE_VARIABLES, "OMP_NUM_THREADS"]


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A machine of 64 cores. Call it to write the files under its root."""
    monkeypatch.setattr(dask.system, "CPU_COUNT", 64)
    monkeypatch.setattr(grants, "_ROOT", tmp_path)
    for name in [*VARIABLES, "MALLOC_TRIM_THRESHOLD_", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"]:
        monkeypatch.delenv(name, raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


@pytest.mark.parametrize("name", VARIABLES)
def test_a_variable_of_a_queue_or_of_openmp_limits_the_cores(node, monkeypatch, name):
    for text, cores in {"6": 6, "6,2": 6, "500": 64, "0": 64, "": 64, "many": 64}.items():
        monkeypatch.setenv(name, text)
        assert own_cores() == cores


def test_limits_of_enclosing_cgroups_v2_bind(node):
    node(
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0",
            "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000",
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
            "sys/fs/cgroup/slurm/job_7/cpu.max": "350000 100000",
            "sys/fs/cgroup/slurm/job_7/memory.max": "400000000",
            "sys/fs/cgroup/slurm/memory.max": "900000000",
            "sys/fs/cgroup/slurm/job_8/memory.max": "1000",
        }
    )
    assert resources() == (4, 1e8)


@pytest.mark.parametrize("folder", ["pbs/", ""], ids=["on the host", "in a container"])
def test_limits_of_enclosing_cgroups_v1_bind(node, folder):
    node(
        {
            "proc/self/cgroup": "4:memory:/pbs/7\n3:cpuset:/\n2:cpu,cpuacct:/pbs/7\n0::/",
            "sys/fs/cgroup/cpu/pbs/7/cpu.cfs_quota_us": "-1",
            "sys/fs/cgroup/cpu/pbs/7/cpu.cfs_period_us": "100000",
            f"sys/fs/cgroup/cpu/{folder}cpu.cfs_quota_us": "300000",
            f"sys/fs/cgroup/cpu/{folder}cpu.cfs_period_us": "100000",
            f"sys/fs/cgroup/memory/{folder}memory.limit_in_bytes": "300000000",
        }
    )
    assert (own_cores(), total_memory()) == (3, 3e8)


def test_a_mount_of_two_controllers_needs_no_links(node):
    files = {"cpu.cfs_quota_us": "200000", "cpu.cfs_period_us": "100000"}
    node({f"sys/fs/cgroup/cpu,cpuacct/sge/{name}": text for name, text in files.items()})
    node({"proc/self/cgroup": "2:cpu,cpuacct:/sge/7"})
    assert own_cores() == 2


def test_the_memory_that_slurm_grants_binds_without_a_cgroup(node, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert total_memory() == 400 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "300")
    assert total_memory() == 300 * 2**20


@pytest.mark.skipif(sys.platform != "linux", reason="rlimits bind only on Linux")
@pytest.mark.parametrize("option", ["-v", "-d"])
def test_an_rlimit_binds(option):
    code = "from daskisdf.parallel.grants import granted_memory as m; print(m())"
    command = ["sh", "-c", f'ulimit {option} 900000; exec "$0" -c "{code}"', sys.executable]
    assert int(subprocess.check_output(command)) == 900000 * 1024


def test_the_variables_that_a_local_cluster_leaves_behind_are_no_grant(node, monkeypatch):
    started_with = dict(os.environ)
    monkeypatch.setattr(psutil.Process, "environ", lambda _: started_with)
    pytest.importorskip("distributed.nanny")
    for name, value in dask.config.get("distributed.nanny.pre-spawn-environ").items():
        monkeypatch.setenv(name, str(value))
    assert (os.environ["OMP_NUM_THREADS"], own_cores()) == ("1", 64)


@pytest.mark.parametrize(("asked", "threads"), [(None, 3), (1, 1), (5, 5)])
def test_graphs_run_on_the_threads_asked_for_or_else_granted(node, monkeypatch, asked, threads):
    monkeypatch.setenv("NSLOTS", "3")
    together = threading.Barrier(threads, timeout=60)

    def task():
        together.wait()
        return threading.get_ident()

    with using_threads(asked), using_threads(None):
        used = evaluate([dask.delayed(task)() for _ in range(4 * threads)])
        assert own_cores() == len(set(used)) == threads
    assert own_cores() == 3
