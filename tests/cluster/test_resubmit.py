"""deploy/resubmit.sh against stand-ins for Slurm, in an order that is rare on a real one."""

import subprocess

import pytest
from clusters import DEPLOY, program


@pytest.mark.parametrize(
    ("squeue", "resubmits"),
    [
        ("echo RUNNING", True),
        ("echo COMPLETING", False),
        ("echo CANCELLED", False),
        ("exit 1", True),
    ],
)
def test_a_run_that_stops_before_the_script_hears_of_a_cancel_has_no_successor(
    tmp_path, monkeypatch, squeue, resubmits
):
    for name, body in {
        "daskisdf": "exit 75",
        "sbatch": "touch submitted",
        "squeue": squeue,
    }.items():
        program(tmp_path / "bin" / name, body)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=":")
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    arguments = ["bash", DEPLOY / "resubmit.sh", "run.zarr", "md", "POSCAR"]
    status = subprocess.run(arguments, cwd=tmp_path, check=False).returncode
    assert (tmp_path / "submitted").exists() == resubmits
    assert status == (0 if resubmits else 75)
