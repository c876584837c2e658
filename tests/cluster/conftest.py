import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, suppress

import psutil
import pytest
from clusters import DEPLOY, eventually, free_port, inside, need, process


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
def network():
    """Processes that hold new network namespaces: a hub at 10.99.0.1, and three nodes after it.

    Node n hangs on `port<n>` of the hub's bridge. Nothing leads to the machine's own network.
    """
    need(all(map(shutil.which, ("ip", "unshare", "nsenter"))), "iproute2 and util-linux")
    links = "ip link add type bridge && ip link add type veth"
    refused, reason = subprocess.getstatusoutput(f"unshare --net sh -c '{links}'")
    need(not refused, f"a network namespace with a bridge and veth links ({reason})")

    def namespace(pid):
        with suppress(OSError):
            return os.stat(f"/proc/{pid}/ns/net").st_ino  # noqa: PTH116

    def ip(holder, *lines):
        subprocess.run(
            [*inside(holder), "ip", "-batch", "-"], input="\n".join(lines), text=True, check=True
        )

    def attach(holder, device, number):
        ip(
            holder,
            "link set lo up",
            f"address add 10.99.0.{number}/24 dev {device}",
            f"link set {device} up",
        )

    with ExitStack() as stack:
        holders = [
            stack.enter_context(process("unshare", "--net", "sleep", 3600)).pid for _ in range(4)
        ]
        eventually(lambda: namespace("self") not in map(namespace, holders))
        hub, *nodes = holders
        ours = {namespace(holder) for holder in holders} - {None}
        ip(hub, "link add bridge0 type bridge")
        attach(hub, "bridge0", 1)
        for n, node in enumerate(nodes):
            ip(
                hub,
                f"link add port{n} type veth peer name eth0 netns {node}",
                f"link set port{n} master bridge0 up",
            )
            attach(node, "eth0", n + 2)
        yield holders
        # Only the test's own processes are in its namespaces.
        for each in psutil.process_iter():
            if namespace(each.pid) in ours and each.pid not in holders:
                with suppress(psutil.NoSuchProcess):
                    each.kill()


@pytest.fixture
def scheduler():
    """Somebody else's scheduler, without workers."""
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster.scheduler
