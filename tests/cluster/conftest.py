import os
import shutil
import subprocess
import tempfile

import pytest
from clusters import DEPLOY, eventually, free_port, need


@pytest.fixture(scope="session")
def slurm_daemons():
    need(shutil.which("sbatch") and os.geteuid() == 0, "root and Debian's slurm-wlm and munge")
    # A short path, because it holds a socket.
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        script, port = DEPLOY / "local-slurm.sh", str(free_port())
        subprocess.run([script, "start", folder], env=os.environ | {"SLURM_PORT": port}, check=True)
        yield f"{folder}/slurm.conf"
        subprocess.run([script, "stop", folder], check=True)


@pytest.fixture
def squeue(slurm_daemons, monkeypatch, tmp_path):
    """Lists the jobs of a private Slurm. Every test must leave its queue empty."""
    monkeypatch.setenv("SLURM_CONF", slurm_daemons)
    monkeypatch.chdir(tmp_path)

    def jobs():
        return subprocess.check_output(["squeue", "--noheader", "--format=%i"], text=True).split()

    yield jobs
    eventually(lambda: not jobs(), seconds=20)


@pytest.fixture
def scheduler():
    """Somebody else's scheduler, without workers."""
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster.scheduler
