"""What the report of an SCF or a relaxation says of its electrons."""

import html
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.io.cube import read_cube_data
from click.testing import CliRunner

import daskisdf
from daskisdf import ConvergenceError, band_structure, open_run
from daskisdf.analysis import atomic_charges, export, write_report
from daskisdf.analysis.report import electrons
from daskisdf.cli import main
from daskisdf.io.store import read_electrons

pytestmark = pytest.mark.slow

SMALL = {"xc": "LDA", "ecut": "3 Ha", "threads": 1}
HYDROGEN = Atoms("H2", [(0, 0, 0), (0, 0, 0.9)], cell=[3, 3, 3.4], pbc=True)


def report(store, out=None, **options):
    """The titles of the plots, and the text."""
    page = write_report(store, out or store.with_suffix(".html"), **options).read_text()
    text = html.unescape(re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", page))
    return set(re.findall(r'<img alt="(.*?)"', page)), " ".join(text.split())


def test_an_scf_without_empty_bands_gets_its_gap(tmp_path, monkeypatch):
    store, settings = tmp_path / "run.zarr", SMALL | {"kpts": (1, 1, 2), "stress": True}
    daskisdf.run(HYDROGEN, "scf", store=store, **settings)
    daskisdf.run(HYDROGEN, "scf", store=tmp_path / "more.zarr", bands=3, **settings)
    levels = read_electrons(tmp_path / "more.zarr").eigenvalues[0] * units.Hartree
    monkeypatch.setattr(electrons, "COSTS", replace(electrons.COSTS, allowed=0.05))
    plots, text = report(store)
    assert plots == {"Projected density of states", "SCF convergence", "Radial distribution"}
    assert re.search(r"The bands. That takes roughly \d s of one core; --compute spends it", text)
    gap = float(re.search(r"Gap (\S+) eV or less: on the mesh", text)[1])
    assert gap == pytest.approx(levels[:, 1].min() - levels[:, 0].max(), abs=2e-3)
    run = open_run(store)
    terms = re.search(r"energy eV Ha (.*) free energy", text)[1].split()[1::3]
    assert sum(map(float, terms)) == pytest.approx(float(run.potential_energy[0]), abs=1e-5)
    assert f"pressure is {-run.stress.values[0, :3].mean() / units.GPa:.4f} GPa" in text
    assert f"{atomic_charges(store).charge.values[0]:.4f}" in text
    assert "The SCF converged in" in text


def test_an_unconverged_scf_shows_its_course_and_no_result(tmp_path):
    with pytest.raises(ConvergenceError):
        daskisdf.run(HYDROGEN, "scf", store=tmp_path / "run.zarr", max_iterations=2, **SMALL)
    plots, text = report(tmp_path / "run.zarr")
    assert plots == {"SCF convergence"}
    assert "has NOT converged after 2 iterations" in text
    assert "there is no result" in text
    assert "Free energy" not in text
    daskisdf.resume(tmp_path / "run.zarr", max_iterations=50)
    _, text = report(tmp_path / "run.zarr", compute=False)
    assert "The SCF converged in" in text
    assert "Gap not known" in text


@pytest.mark.parametrize("name", ["store-v1-mesh", "store-v2"])
def test_old_stores_say_that_they_are_unconverged(name, tmp_path, monkeypatch):
    store = Path(__file__).parents[1] / "data" / name
    monkeypatch.setattr(electrons, "COSTS", replace(electrons.COSTS, allowed=1))
    plots, text = report(store, tmp_path / "a.html")
    assert "Projected density of states" in plots
    for words in ("did not converge", "Free energy, unconverged", "this store does not record"):
        assert words in text
    done = CliRunner().invoke(main, ["charges", str(store), "--json"])
    assert "not a final result" in done.stderr
    assert json.loads(done.stdout)["converged"] is False


def test_everything_is_in_the_last_cell_of_a_relaxation(tmp_path):
    store, settings = tmp_path / "run.zarr", SMALL | {"ecut": "6 Ha", "kpts": (2, 2, 2), "bands": 5}
    with pytest.raises(ConvergenceError):
        daskisdf.run(bulk("Si", a=5.2), "relax", store=store, relax_cell=True, steps=1, **settings)
    # The plane waves are still those of the first cell.
    bands, stored = band_structure(store, "GX", points=2, bands=5), read_electrons(store)
    assert bands.status == "unconverged"
    assert bands.path.cell[:] == pytest.approx(open_run(store).cells.values[-1])
    assert bands.energies[0, 0] == pytest.approx(stored.eigenvalues[0, 0] * units.Hartree, abs=3e-3)
    assert 0 < atomic_charges(store).spilling < 0.02

    daskisdf.resume(store, steps=50)
    cell = open_run(store).cells.values[-1]
    export(store, tmp_path / "a.cube", band=1)
    values, atoms = read_cube_data(tmp_path / "a.cube")
    assert atoms.cell[:] == pytest.approx(cell, abs=1e-4)
    assert np.mean(values**2) * atoms.get_volume() / units.Bohr**3 == pytest.approx(1, rel=1e-4)
    plots, text = report(store)
    assert {"Bands", "Largest stress", "Volume", "SCF convergence"} <= plots
    assert f"a (Å) 3.6770 {np.linalg.norm(cell[0]):.4f}" in text
    assert "eV, indirect" in text
    assert "unconverged" not in text
