import json
import shutil
from pathlib import Path

import pytest

from daskisdf.io.store.lock import Lock

ROOT = Path(__file__).parents[2]
CLUSTER = 'system = "slurm"\njobs = 3\ncores = 8\nmemory = "2 GB"\nwalltime = "01:30:00"\n'


def answer(daskisdf, line, status=0):
    done = daskisdf(f"check {line} --json")
    assert done.exit_code == status, done.stderr
    return json.loads(done.stdout)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_store_is_described_verified_and_left_alone(daskisdf):
    daskisdf("md h2.xyz --xc PBE --ecut 3 Ha --steps 2 --checkpoint-interval 1 --threads 1")
    before, found = contents(), answer(daskisdf, "h2.zarr")
    assert (found["formula"], found["command"], found["settings"]["xc"]) == ("H2", "md", "PBE")
    state = {"status": "finished", "running": False, "frames": 3, "checkpoint_step": 2}
    assert state.items() <= found["store"].items()
    assert answer(daskisdf, "h2.zarr --steps 9")["job"]["steps"] == 9
    assert "--ecut cannot be given" in answer(daskisdf, "h2.zarr --ecut 4 Ha", 2)["error"]
    assert contents() == before

    lock = Lock(Path("h2.zarr"))
    assert answer(daskisdf, "h2.zarr")["store"]["running"]
    lock.release()

    shutil.rmtree(next(Path("h2.zarr/checkpoints").glob("step-2-*")))
    done = daskisdf("check h2.zarr")
    assert "last checkpoint is damaged" in done.stderr
    assert all(words in done.stdout for words in ("step 1, verified", "unfinished", "resume"))
    Path("h2.zarr/forces/c.0.0.0").write_bytes(b"cut short")
    assert "forces/c.0.0.0" in answer(daskisdf, "h2.zarr", 2)["error"]


@pytest.mark.parametrize("version", [1, 2])
def test_stores_of_released_formats(daskisdf, version):
    found = answer(daskisdf, ROOT / "tests" / "data" / f"store-v{version}")
    assert (found["store"]["format_version"], found["runnable"]) == (version, True)


def test_another_folder_is_no_store(daskisdf):
    assert "not a daskisdf store" in answer(daskisdf, ".", 2)["error"]


def test_a_cluster_file_gives_its_jobs_and_their_script(daskisdf):
    Path("cluster").write_text(CLUSTER)
    before, found = contents(), answer(daskisdf, "cluster")["cluster"]
    sizes = {"jobs": 3, "cores": 24, "memory_bytes": 6e9, "walltime_s": 5400}
    assert sizes.items() <= found.items()
    assert "#SBATCH -t 01:30:00" in found["script"]
    assert contents() == before


@pytest.mark.parametrize("system", ["slurm", "pbs", "lsf", "sge", "htcondor"])
def test_the_examples_of_cluster_files(daskisdf, system):
    assert answer(daskisdf, ROOT / "deploy" / f"{system}.toml")["cluster"]["system"] == system


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("cores", "cors", "line 3"), ('system = "slurm"', "", "system is required")],
)
def test_a_bad_cluster_file(daskisdf, old, new, cause):
    Path("c.toml").write_text(CLUSTER.replace(old, new))
    error = answer(daskisdf, "c.toml", 2)["error"]
    assert error.startswith("c.toml")
    assert cause in error


@pytest.mark.parametrize(("ecut", "fits"), [("5 Ha", True), ("900 Ha", False)])
def test_a_run_is_sized_against_the_cluster(daskisdf, ecut, fits):
    Path("c.toml").write_text(CLUSTER)
    line = f"h2.xyz --cell 9 --ecut {ecut} --cluster c.toml"
    assert answer(daskisdf, line)["fits_cluster"] == fits
