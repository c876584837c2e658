import importlib
import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.io import read

from daskisdf import DaskISDF

ROOT = Path(__file__).parents[2]
SCRIPTS = ROOT / "examples" / "paper"
PUBLIC = ROOT.parent / "shared" / "public"


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    yield importlib.import_module
    for script in SCRIPTS.glob("*.py"):
        sys.modules.pop(script.stem, None)


@pytest.fixture
def smoke(module, monkeypatch, tmp_path):
    def run(name, *flags):
        arguments = [name, "--size", "smoke", "--output", str(tmp_path), *flags]
        monkeypatch.setattr(sys, "argv", arguments)
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        assert (tmp_path / "smoke" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return json.loads((tmp_path / "smoke" / f"{name}.json").read_text())

    return run


def test_every_script_of_the_one_command_has_the_three_sizes(module):
    names = module("reproduce").SCRIPTS
    assert len(names) == 7
    for name in names:
        assert {"smoke", "small", "paper"} <= set(module(name).SIZES)


def test_the_structures_are_those_of_the_paper(module):
    structures = module("structures")
    assert structures.alloy(5, 5, 2).get_chemical_formula() == "Al176Si24"
    assert structures.ammonia_borane(2.8, (7, 7, 9)).get_distance(0, 1) == pytest.approx(2.8)
    quartz = structures.quartz(1, 1, 1)
    assert quartz.get_chemical_formula() == "O6Si3"
    bonds = np.sort(quartz.repeat(2).get_distances(0, range(1, 72), mic=True))[:4]
    assert bonds == pytest.approx(1.61, abs=0.01)


@pytest.mark.parametrize("noise", [-1e-12, 0, 1e-12])
def test_the_band_edge_of_an_odd_count_does_not_follow_rounding(module, noise):
    filled_bands = module("single_points").filled_bands
    assert filled_bands([2, 2, 1 + noise, 0]) == 3
    assert filled_bands([2, 2 + noise, 0]) == 2


def test_work_is_done_again_only_for_other_inputs(module, tmp_path):
    study = module("study").Study(tmp_path, None)
    assert study.once("a/b", (1, 2), lambda: {"x": np.arange(2)}) == {"x": [0, 1]}
    assert study.once("a/b", (1, 2), lambda: {"x": "again"}) == {"x": [0, 1]}
    assert study.once("a/b", (1, 3), lambda: {"x": "again"}) == {"x": "again"}


def test_a_run_that_started_from_another_goes_on_from_its_store(module, tmp_path):
    single_point, settings = module("stored").single_point, {"xc": "LDA", "ecut": "4 Ha"}
    single_point(tmp_path / "cold.zarr", bulk("Si"), settings)
    settings["start_from"] = str(tmp_path / "cold.zarr")
    first, again = (single_point(tmp_path / "warm.zarr", bulk("Si"), settings) for _ in range(2))
    assert again["free_energy"] == first["free_energy"]


def test_psm_keeps_its_points_nearer_to_the_nuclei_than_ssm(smoke):
    (case,) = smoke("points").values()
    ssm, psm = (case["selections"][name] for name in ("SSM", "PSM"))
    assert len(ssm["points"]) == len(psm["points"]) == 21
    assert psm["distance_to_nucleus"] < ssm["distance_to_nucleus"]


@pytest.mark.slow
def test_errors_fall_with_the_rank_and_a_second_script_reuses_the_runs(smoke, capsys):
    rows = smoke("accuracy")["Si8"]
    for error in ("exchange_error", "energy_error", "force_error"):
        assert rows["12"][error] < rows["4"][error] / 10
    for label in "defaults", "complex":
        assert rows[label]["energy_error"] < 1e-5
        assert rows[label]["gap"] == pytest.approx(rows["exact"]["gap"], abs=5e-3)
    capsys.readouterr()
    assert smoke("selection")["Si8"]["SSM 4"]["energy_error"] == rows["4"]["energy_error"]
    computed = [
        line.split(":")[0] for line in capsys.readouterr().err.splitlines() if "CPU" in line
    ]
    assert computed == ["Si8/PSM-4", "Si8/QRCP-4"]


@pytest.mark.slow
def test_a_trajectory_is_extended_and_one_with_other_settings_refused(smoke, tmp_path, capsys):
    short, longer = (smoke("drift", "--steps", steps)["Si8"]["SSM"] for steps in "23")
    assert longer["time"] == [0, 1, 2, 3]
    assert longer["potential"][:3] == short["potential"]
    assert smoke("drift")["Si8"]["SSM"] == short
    work = tmp_path / "smoke" / "work" / "Si8"
    shutil.rmtree(work / "exact.zarr")
    (work / "SSM.zarr").rename(work / "exact.zarr")
    with pytest.raises(SystemExit, match="2"):
        smoke("drift")
    assert "has other settings" in capsys.readouterr().err


@pytest.mark.slow
def test_the_classical_water_is_a_liquid_of_whole_molecules(module):
    distances = module("structures").water(8, steps=1500).get_all_distances(mic=True)
    bonds = [distances[oxygen, oxygen + h] for oxygen in range(0, 24, 3) for h in (1, 2)]
    assert bonds == pytest.approx([1.0] * 16, abs=0.12)
    assert 2.6 < np.sort(distances[::3, ::3])[:, 1].mean() < 2.9


@pytest.mark.slow
def test_water_starts_every_method_alike(smoke):
    data = smoke("water")
    assert data["exact"]["rms_from_exact"] == 0
    assert 0 < data["SSM"]["oxygens_from_exact"] < 0.01


@pytest.mark.slow
def test_the_liquid_takes_a_file_and_refuses_a_store_of_other_atoms(
    smoke, module, tmp_path, capsys
):
    atoms, path = module("structures").water(2, steps=300), tmp_path / "water.xyz"
    atoms.write(path)
    data = smoke("liquid", "--water", str(path))
    assert data["picoseconds"] == pytest.approx(0.008)
    assert len(data["g"]) == len(data["noise"]) == int(5 * atoms.cell[0, 0])
    atoms.rattle(0.01)
    for other, cause in (atoms, "has other atoms"), (atoms[:3], "does not hold 2 molecules"):
        other.write(path)
        with pytest.raises(SystemExit, match="2"):
            smoke("liquid", "--water", str(path))
        assert cause in capsys.readouterr().err


def test_the_measured_water_has_four_to_five_neighbours_in_its_first_shell(module):
    r, g, _ = np.loadtxt(module("liquid").MEASURED, delimiter=",", unpack=True)
    shell = r < 3.37
    assert 4 < np.trapezoid((4 * np.pi * r**2 * g / 29.9)[shell], r[shell]) < 5


@pytest.mark.slow
def test_quartz_has_a_spectrum(smoke):
    row = smoke("quartz", "--only", "SSM")["SSM"]
    assert row["resolution"] == pytest.approx(33356 / 9, rel=1e-3)
    assert min(row["power"]) > 0


@pytest.mark.slow
def test_every_stage_is_timed_on_a_cluster(smoke):
    data = smoke("timing", "--workers", "2")
    assert {stage: len(row["seconds"]) for stage, row in data.items()} == dict.fromkeys(
        ["K-means", "QRCP", "fit"], 2
    )


@pytest.mark.slow
@pytest.mark.skipif(not PUBLIC.exists(), reason="needs PWDFT's results and its pseudopotential")
def test_silicon_agrees_with_pwdft(module):
    pwdft, name = module("pwdft"), "HSE06, 20 Ha"
    theirs = json.loads((PUBLIC / "structures/pwdft.json").read_text())["si8_hse_20Ha"]["ace"]
    settings = {"pseudopotentials": {"Si": str(PUBLIC / "pseudo/Si_ONCV_PBE-1.2.upf")}}
    atoms, given = pwdft.displaced_silicon(), read(PUBLIC / "structures/pwdft-si8.extxyz")
    ours = pwdft.calculate(given, settings | pwdft.SETTINGS[name])
    assert np.sort(atoms.get_all_distances(mic=True), axis=None) == pytest.approx(
        np.sort(given.get_all_distances(mic=True), axis=None), abs=1e-4 * units.Bohr
    )
    assert ours["energy_with_libxc_428"] == pytest.approx(theirs["total_energy_Ha"], abs=8 * 2e-4)
    assert ours["gap"] == pytest.approx(theirs["lumo_eV"] - theirs["homo_eV"], abs=2e-3)
    assert ours["forces"] == pytest.approx(np.array(theirs["forces_Ha_per_bohr"]), abs=1.5e-4)


@pytest.mark.slow
def test_a_mesh_stands_for_the_exact_exchange_of_its_supercell(module):
    cell, mesh = bulk("Si", a=5.43), 2
    settings = {"ecut": "5 Ha", "exchange": "exact", "exchange_cutoff": "full", "tolerance": 1e-8}
    atoms = cell.repeat(mesh)
    folded = module("single_points")._by_mesh(atoms, settings | {"grid": [18] * 3}, mesh)
    atoms.calc = DaskISDF(**settings, grid=[36] * 3)
    assert folded["free_energy"] == pytest.approx(atoms.get_potential_energy(), abs=1e-4)
    assert folded["eigenvalues"] == pytest.approx(atoms.calc.get_eigenvalues(), abs=2e-3)
