import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from daskisdf import open_run
from daskisdf.cli.live import Live

BOX = 'Lattice="4 0 0 0 4 0 0 0 4"'
FILES = {
    "no-cell.xyz": "2\n\nH 0 0 0\nH 0 0 0.8\n",
    "overlap.xyz": f"2\n{BOX}\nSi 0 0 0\nSi 0 0 3.95\n",
    "heavy.xyz": f"1\n{BOX}\nOg 0 0 0\n",
    "odd.xyz": f"1\n{BOX}\nH 0 0 0\n",
    "si.xyz": f"1\n{BOX}\nSi 0 0 0\n",
    "scf.toml": 'structure = "h2.xyz"\necut = "5 Ha"\n',
    "typo.toml": 'structure = "h2.xyz"\necutt = "5 Ha"\n',
}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("scf no-cell.xyz --ecut 5Ha", ["no cell", "--vacuum"]),
        ("scf overlap.xyz --ecut 5Ha", ["overlap"]),
        ("scf heavy.xyz --ecut 5Ha", ["Og", "pseudopotential"]),
        ("scf odd.xyz --ecut 5Ha", ["smearing", "magnetization"]),
        ("scf si.xyz --ecut 5Ha --bands 1", ["bands"]),
        ("scf h2.xyz --ecut 5Ha --grid 6 6 6", ["grid"]),
        ("scf h2.xyz", ["ecut is required"]),
        ("scf h2.xyz --ecut 20", ["20 Ha", "20 Ry"]),
        ("scf h2.xyz --ecut -5 Ha", ["ecut"]),
        ("scf h2.xyz --ecut nan", ["finite"]),
        ("scf h2.xyz --ecut 1e6 Ha", ["at most"]),
        ("scf h2.xyz --ecut --xc PBE", ["--ecut needs a value"]),
        ("scf h2.xyz --ecut 5Ha --exchnage isdf", ["--exchange"]),
        ("scf h2.xyz --ecut 5Ha --xc HSE6", ["HSE06"]),
        ("scf missing.xyz --ecut 5Ha", ["missing.xyz"]),
        ("scf h2.xyz --ecut 5Ha --store h2.xyz/run.zarr", ["h2.xyz"]),
        ("scf h2.xyz --ecut 5Ha --workers 0", ["--workers"]),
        ("scf h2.xyz --ecut 5Ha --cluster missing.toml", ["missing.toml"]),
        ("md h2.xyz --ecut 5Ha", ["steps is required"]),
        ("md h2.xyz --ecut 5Ha --steps 2 --ensemble nvt", ["temperature"]),
        ("run h2.xyz --ecut 5Ha", ["scf, relax or md"]),
        ("run scf.toml --timestep 2", ["--timestep belongs to md"]),
        ("run typo.toml", ["'ecut'"]),
        ("check typo.toml", ["'ecut'"]),
        ("resume missing.zarr", ["missing.zarr"]),
        ("resume missing.zarr --ecut 5Ha", ["keeps its settings", "--ecut"]),
        ("report missing.zarr", ["missing.zarr"]),
        ("export h2.xyz out.xyz", ["h2.xyz"]),
        ("sfc h2.xyz", ["sfc"]),
    ],
)
def test_bad_input_is_refused_with_cause_and_remedy(daskisdf, line, words):
    for name, text in FILES.items():
        Path(name).write_text(text)
    before = sorted(Path().iterdir())
    done = daskisdf(f"{line} --json")
    answer = json.loads(done.stdout)
    assert (done.exit_code, answer["status"], answer["converged"]) == (2, "refused", False)
    assert [word for word in words if word not in answer["error"]] == []
    assert answer["error"] in done.stderr
    assert sorted(Path().iterdir()) == before


def test_no_convergence_gives_no_energy(daskisdf):
    line = "scf h2.xyz --ecut 5Ha --max-iterations 2"
    done = daskisdf(f"{line} --json")
    answer = json.loads(done.stdout)
    assert (done.exit_code, answer["converged"]) == (3, False)
    assert answer.keys() == {"status", "converged", "error"}
    done = daskisdf(line)
    assert done.exit_code == 3
    assert "free energy" not in done.stdout
    assert "max_iterations" in done.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_output_to_a_full_disk_is_no_success_and_no_traceback(daskisdf):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "daskisdf", "check", "h2.xyz", "--json"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (2, "Error: No space left on device.\n")


def in_a_shell(line, before=""):
    command = ["sh", "-c", f'{before} exec "$0" -m daskisdf {line}', sys.executable]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_store_without_room_for_the_orbitals_is_refused_before_any_work(daskisdf):
    done = in_a_shell("scf h2.xyz --ecut 40Ha --bands 20 --store run.zarr", "ulimit -f 100;")
    assert (done.returncode, done.stdout) == (2, "")
    assert "Free some space" in done.stderr
    assert not Path("run.zarr").exists()


@pytest.mark.parametrize(
    ("line", "status", "key"),
    [("scf", "finished", "free_energy_eV"), ("md --steps 5", "refused", "positions_A")],
)
def test_results_are_printed_though_the_store_fails(daskisdf, monkeypatch, line, status, key):
    monkeypatch.setattr(Live, "__call__", lambda *_: shutil.rmtree("run.zarr", ignore_errors=True))
    done = daskisdf(f"{line} h2.xyz --ecut 3Ha --xc LDA --store run.zarr --json")
    answer = json.loads(done.stdout)
    assert (done.exit_code, answer["status"], answer["converged"]) == (2, status, line == "scf")
    assert key in answer
    assert answer["error"] in done.stderr


@pytest.mark.slow
def test_a_run_with_closed_streams_fills_its_store(daskisdf):
    done = in_a_shell("scf h2.xyz --ecut 3Ha --xc LDA --store run.zarr >&- <&-")
    assert done.returncode == 0, done.stderr
    assert open_run("run.zarr").attrs["status"] == "finished"


@pytest.mark.slow
@pytest.mark.parametrize("both", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_ctrl_c_that_also_ends_the_reader_of_a_pipe_stops_at_a_checkpoint(daskisdf, both):
    line = "md h2.xyz --ecut 3Ha --xc LDA --steps 9999 --timestep 0.3"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT if both else subprocess.PIPE}
    buffered = {name: text for name, text in os.environ.items() if name != "PYTHONUNBUFFERED"}
    command = [sys.executable, "-m", "daskisdf", *line.split()]
    with subprocess.Popen(command, text=True, env=buffered, **pipes) as running:
        try:
            next(row for row in running.stderr or running.stdout if row.split()[:1] == ["step"])
            running.stdout.close()
        finally:
            running.send_signal(signal.SIGINT)
        assert both or "daskisdf resume h2.zarr" in running.stderr.read()
    assert running.returncode == 75


def test_an_explosion_names_the_time_step_and_a_shorter_one_goes_on(daskisdf):
    done = daskisdf("md h2.xyz --ecut 5Ha --xc LDA --steps 3 --timestep 20 --json")
    answer = json.loads(done.stdout)
    assert (done.exit_code, answer["converged"]) == (3, False)
    assert "time step of 20 fs" in answer["error"]
    done = daskisdf(answer["error"].split("daskisdf ")[-1] + " --threads 1 --json")
    assert (done.exit_code, json.loads(done.stdout)["time_fs"]) == (0, pytest.approx(1.5))
