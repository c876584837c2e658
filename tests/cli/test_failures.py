import json
import subprocess
import sys
from pathlib import Path

import pytest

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
