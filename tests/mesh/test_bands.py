"""Band structures from a store."""

import json
import shlex

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure
from click.testing import CliRunner

from daskisdf import InputError
from daskisdf.analysis.bands import filled_bands, find_gap, path_through
from daskisdf.cli import main
from daskisdf.cluster import connect
from daskisdf.jobs import run_scf
from daskisdf.jobs.bands import band_structure
from daskisdf.jobs.parameters import ScfParameters
from daskisdf.settings import Settings

SILICON = bulk("Si", a=5.43)


def stored(folder, atoms, **settings):
    store = folder / "run.zarr"
    parameters = ScfParameters.parse({"store": store})
    return store, run_scf(atoms, Settings.parse({"ecut": "3 Ha"} | settings), parameters).result


def daskisdf(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    """With the bare kernel, whose singularity is the worst."""
    settings = {"xc": "PBE0", "kpts": (2, 2, 2), "bands": 6, "tolerance": "1e-11 Ha"}
    return stored(tmp_path_factory.mktemp("si"), SILICON, **settings)


def test_the_command_passes_through_the_levels_of_the_scf(silicon, tmp_path):
    store, result = silicon
    path = "--path LGAX --point A=1e-4,0,1e-4 --points 6 --bands 6"
    done = daskisdf(f"bands {store} {tmp_path}/si.svg {path} --json")
    assert done.exit_code == 0, done.output
    answer = json.loads(done.stdout)
    kpoints, (levels,) = np.array(answer["kpoints_fractional"]), np.array(answer["eigenvalues_eV"])
    own = result.eigenvalues[0] * units.Hartree
    offsets = abs((kpoints[:, None] - result.kpoints + 0.5) % 1 - 0.5).max(axis=2)
    near, of_mesh = np.nonzero(offsets < 2e-4)
    # The three special points, and one so near to Gamma that the bare kernel is 10^7 times larger.
    assert len(near) >= 4
    assert levels[near] == pytest.approx(own[of_mesh], abs=3e-3)
    assert answer["gap_eV"] == pytest.approx(levels[:, 4].min() - levels[:, 3].max(), abs=1e-3)
    assert (answer["valence_maximum"]["place"], answer["direct"]) == ("at G", False)
    assert "<svg" in (tmp_path / "si.svg").read_text()
    table = np.loadtxt(tmp_path / "si.csv", delimiter=",", skiprows=1)
    assert table[:, 1:] == pytest.approx(np.hstack([kpoints, levels]), abs=1e-6)
    assert BandStructure.read(tmp_path / "si.json").energies[0] == pytest.approx(levels)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--path GQ", "unknown point 'Q'. This lattice has G, K, L, U, W, X"),
        ("--path GX,L", "must lead to another point"),
        ("--path GG", "must lead to another point"),
        ("--path GXL --points 2", "needs from 3"),
        ("--point A=1,2", "Cannot read the point"),
        ("--point A=0,0,1/2", "Give the path"),
        ("--point ab=0,0,1/2 --path GX", "cannot name a point"),
        ("--bands 4", "Ask for 5 or more"),
        ("--bands 400", "too few for 400 bands"),
        ("plot.txt", "must end in"),
        ("taken.png", "taken.csv exists"),
    ],
)
def test_bad_requests_are_refused(silicon, flags, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.csv").write_text("mine")
    done = daskisdf(f"bands {silicon[0]} {flags}")
    assert (done.exit_code, cause in done.stderr) == (2, True), done.stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_an_unconverged_store_is_refused(tmp_path):
    with pytest.raises(Exception, match="did not converge"):
        stored(tmp_path, SILICON, xc="PBE", max_iterations=1)
    with pytest.raises(InputError, match="no converged electrons"):
        band_structure(tmp_path / "run.zarr")


@pytest.mark.parametrize("xc", ["HSE06", pytest.param("PBE", marks=pytest.mark.slow)])
def test_real_orbitals_and_an_empty_spin(xc, tmp_path):
    atom = Atoms("H", cell=[2.6] * 3, pbc=True, magmoms=[1])
    # The potential of an empty spin is very sensitive to the other's density.
    store, result = stored(
        tmp_path, atom, xc=xc, bands=2, tolerance="1e-11 Ha", exchange_cutoff="full"
    )
    found = band_structure(store, "GX", points=3, bands=2)
    assert found.energies[:, 0] == pytest.approx(result.eigenvalues[:, 0] * units.Hartree, abs=3e-3)
    assert (np.diff(found.energies[..., 0]) > 0).all()


def test_the_gap_and_its_place():
    path = path_through(SILICON.cell, "G-X", 5, {})
    valence, conduction = [0, -1, -2, -3, -4], [3, 2.5, 2, 1, 1.5]
    energies, gamma = np.array([valence, conduction], float).T[None], np.zeros((1, 3))
    gap = find_gap(path, energies, [1], gamma, energies[:, :1])
    assert (gap.size, gap.smallest_direct, gap.is_direct) == (1, 3, False)
    assert (gap.valence.place, gap.conduction.place) == ("at G", "0.75 of the way from G to X")
    gap = find_gap(path, energies, [1], gamma + 0.3, np.array([[[-1, 0.4]]]))
    assert (gap.size, gap.conduction.place) == (0.4, "on the mesh, off the path")
    unnamed = find_gap(BandPath(SILICON.cell, path.kpts), energies, [1], gamma, energies[:, :1])
    assert unnamed.conduction.place == "at point 4 of the path"
    assert find_gap(path, energies - (0, 1.2), [1], gamma, energies[:, :1]) is None


def test_a_metal_fills_no_whole_bands():
    weights = np.array([0.5, 0.5])
    assert filled_bands(np.array([[[2, 1.99, 0.01], [2, 2, 0]]]), weights) == [2]
    assert filled_bands(np.array([[[2, 2, 0], [2, 0, 0]]]), weights) is None
    assert filled_bands(np.array([[[2, 1.1, 0], [2, 1.1, 0]]]), weights) is None


@pytest.mark.slow
def test_a_fitted_run_and_its_bands_on_two_workers(silicon, tmp_path):
    with connect(workers=2):
        settings = {"xc": "PBE0", "kpts": (2, 2, 2), "bands": 6, "exchange": "isdf"}
        store, result = stored(tmp_path, SILICON, **settings)
        found = band_structure(store, "GX", points=3, bands=6)
    assert result.free_energy == pytest.approx(silicon[1].free_energy, abs=2e-5)
    at_gamma = silicon[1].eigenvalues[0, 0] * units.Hartree
    assert found.energies[0, 0] == pytest.approx(at_gamma, abs=5e-3)


@pytest.mark.slow
def test_the_hse06_gap_of_silicon(tmp_path):
    store, _ = stored(tmp_path, SILICON, ecut="12 Ha", kpts=(6, 6, 6))
    gap = band_structure(store, "GX", points=14, bands=5).gap
    assert 1.10 < gap.size < 1.25
    assert (gap.valence.place, gap.conduction.place) == ("at G", "0.85 of the way from G to X")
