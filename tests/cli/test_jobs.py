import json
import signal
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from input_samples import ESPRESSO

from daskisdf import DaskISDF, open_run, read_structure
from daskisdf.cli.terminal import Terminal


def answer_of(done, status=0):
    assert done.exit_code == status, done.stderr
    return json.loads(done.stdout)


def test_scf_gives_what_the_calculator_gives(daskisdf):
    answer = answer_of(daskisdf("scf h2.xyz --ecut 5 Ha --bands 2 --json"))
    atoms = read_structure("h2.xyz")
    atoms.calc = DaskISDF(ecut="5 Ha", bands=2)
    assert (answer["converged"], answer["status"]) == (True, "finished")
    assert answer["free_energy_eV"] == pytest.approx(atoms.get_potential_energy(), abs=1e-8)
    np.testing.assert_allclose(answer["forces_eV_per_A"], atoms.get_forces(), atol=1e-8)
    assert answer["gap_eV"] == pytest.approx(np.diff(atoms.calc.get_eigenvalues())[0])
    assert [path.name for path in Path().iterdir()] == ["h2.xyz"]


def test_symmetry_and_extra_kpoints_are_reported_and_survive_the_store(daskisdf):
    line = "scf h2.xyz --ecut 4 Ha --xc PBE --kpts 2 2 1 --extra-kpoints 0 0.5 0, 0.1 0 0"
    first = answer_of(daskisdf(f"{line} --store run.zarr --json"))
    assert (first["space_group"], first["irreducible_kpoints"]) == (123, 3)
    assert first["kpoint_weights"] == [0.25] * 4 + [0, 0]
    assert first["kpoints_fractional"][4:] == [[0, 0.5, 0], [0.1, 0, 0]]
    (levels,) = first["eigenvalues_eV"]
    assert levels[4] == pytest.approx(levels[1], abs=2e-3)
    again = answer_of(daskisdf("resume run.zarr --json"))
    for key in ("space_group", "irreducible_kpoints", "kpoints_fractional", "eigenvalues_eV"):
        assert again[key] == first[key]
    text = " ".join(daskisdf("resume run.zarr").stdout.split())
    assert f"k = 0.1000 0.0000 0.0000 {levels[5][0]:.4f}" in text
    assert "space group 123 k-points computed 3" in text
    assert "keeps its settings" in daskisdf("resume run.zarr --no-symmetry").stderr


def test_the_output_says_how_exchange_was_computed(daskisdf):
    done = daskisdf("scf h2.xyz --ecut 5 Ha --exchange isdf")
    lines = {line[:24].strip(): line[24:] for line in done.stdout.splitlines()}
    assert "omega = 0.11" in " ".join(done.stdout.split())
    assert lines["method"].strip() == "ISDF"
    assert "(automatic)" in lines["rank"]
    assert "+-" in lines["estimated fit error"]
    assert {"density grid", "grid", "free energy", "Time", "whole job"} <= lines.keys()
    assert "iteration" in done.stderr
    assert "\x1b" not in done.stderr


@pytest.mark.slow
def test_a_trajectory_is_stopped_resumed_and_exported(daskisdf):
    line = "md h2.xyz --ecut 4 Ha --xc PBE --steps 2 --timestep 0.5 --temperature 300 --json"
    stopped = answer_of(daskisdf(f"{line} --max-time 1e-6"), status=75)
    assert (stopped["status"], stopped["converged"]) == ("stopped", False)
    assert (stopped["stopped_by"], stopped["store"]) == ("max_time", str(Path("h2.zarr").resolve()))

    resumed = answer_of(daskisdf("resume h2.zarr --steps 3 --json"))
    assert (resumed["status"], resumed["step"]) == ("finished", 3)
    assert resumed["time_fs"] == pytest.approx(1.5)
    assert daskisdf("resume h2.zarr").exit_code == 0

    assert answer_of(daskisdf("export h2.zarr out.extxyz --json"))["frames"] == 4
    np.testing.assert_allclose(
        ase.io.read("out.extxyz").positions, resumed["positions_A"], atol=1e-7
    )
    assert answer_of(daskisdf("report h2.zarr --json"))["path"] == "h2.html"
    assert "libxc 101" in Path("h2.html").read_text(encoding="utf-8")
    assert f"{resumed['temperature_K']:.1f} K" in daskisdf("check out.extxyz").stdout

    assert daskisdf(f"{line} --store h2.zarr").exit_code == 2
    assert answer_of(daskisdf(f"{line} --steps 0"))["store"].endswith("h2-2.zarr")
    assert open_run("h2.zarr").sizes["step"] == 4


@pytest.mark.parametrize("number", ["SIGTERM", "SIGINT"])
@pytest.mark.slow
def test_a_running_command_holds_its_store_until_a_signal_stops_it(daskisdf, number):
    line = "md h2.xyz --ecut 3Ha --xc LDA --steps 9999 --timestep 0.3 --store h2.zarr --json"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "daskisdf", *line.split()], **pipes) as running:
        try:
            next(row for row in running.stderr if row.split()[:2] == ["2", "0.60"])
            # Answered before any worker is asked for, which in a queue may take hours.
            for second in ("resume h2.zarr", f"{line} --overwrite"):
                assert "is locked" in daskisdf(f"{second} --workers 0").stderr
        finally:
            running.send_signal(signal.Signals[number])
        answer = json.loads(running.communicate(timeout=60)[0])
    assert (running.returncode, answer["stopped_by"], answer["converged"]) == (75, number, False)
    total = answer["step"] + 1
    assert answer_of(daskisdf(f"resume h2.zarr --steps {total} --json"))["step"] == total
    assert open_run("h2.zarr").step.values.tolist() == list(range(total + 1))


def test_max_time_counts_the_wait_for_workers(daskisdf, monkeypatch):
    monkeypatch.setattr(Terminal, "elapsed", 7200.0)
    stopped = answer_of(daskisdf("scf h2.xyz --ecut 3Ha --max-time 1 h --json"), status=75)
    assert stopped["stopped_by"] == "max_time"
    assert "free_energy_eV" not in stopped


def test_relax_reaches_its_force_or_fails(daskisdf):
    line = "relax h2.xyz --ecut 5 Ha --xc PBE --fmax 0.05 --store none --json"
    assert np.abs(answer_of(daskisdf(line))["forces_eV_per_A"]).max() < 0.05
    assert not answer_of(daskisdf(f"{line} --steps 1 --fmax 1e-4"), status=3)["converged"]


def test_scf_on_a_job_of_dynamics_leaves_its_store_alone(daskisdf):
    Path("job.toml").write_text(
        'command = "md"\nstructure = "h2.xyz"\necut = "4 Ha"\nxc = "LDA"\n'
        'steps = 5\nstore = "run.zarr"\noverwrite = true\n'
    )
    answer = answer_of(daskisdf("scf job.toml --json"))
    assert (answer["command"], answer["settings"]["xc"], answer["store"]) == ("scf", "LDA", None)
    assert not Path("run.zarr").exists()


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("--help", {"numpy", "pydantic", "ase", "dask"}),
        (
            "scf h2.xyz --ecut 4Ha",
            {"distributed", "zarr", "xarray", "bokeh", "matplotlib", "rich"}
            | {"numcodecs", "scipy.optimize"},
        ),
        (
            f"run {ESPRESSO / 'al-metal.in'} --ecut 3Ha --kpts 2 2 2 --smearing gaussian",
            {"distributed", "xarray", "ase.io", "ase.neighborlist", "gemmi", "daskisdf.jobs.md"}
            | {"scipy.fft", "scipy.optimize", "numpy.f2py.f2py2e", "unittest"},
        ),
    ],
)
def test_start_up_imports_only_what_it_needs(daskisdf, line, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "daskisdf", *line.split()]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {row.rsplit("|", 1)[-1].strip() for row in log.splitlines()}
    assert "click" in imported
    assert not imported & unwanted


@pytest.mark.slow
def test_a_job_that_moves_the_cell_reports_the_last_one(daskisdf):
    ase.io.write("si.xyz", bulk("Si", a=5.6))
    flags = "--xc PBE --ecut 8 Ha --kpts 2 2 2 --store si.zarr --json"
    answer = answer_of(daskisdf(f"relax si.xyz --relax-cell --pressure 3 --smax 0.5 {flags}"))
    last = open_run("si.zarr").isel(step=-1)
    np.testing.assert_allclose(answer["cell_A"], last["cells"], atol=1e-9)
    np.testing.assert_allclose(answer["stress_eV_per_A3"], last["stress"], atol=1e-9)
    assert answer["volume_A3"] == pytest.approx(abs(np.linalg.det(answer["cell_A"])))
    assert answer["volume_A3"] < 0.99 * 5.6**3 / 4
    assert answer["pressure_GPa"] == pytest.approx(3, abs=0.5)
