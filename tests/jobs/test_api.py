import os
import signal
from pathlib import Path

import classical
import numpy as np
import pytest
from ase import Atoms

import daskisdf
from daskisdf import ConvergenceError, DaskISDF, InputError

H2 = Atoms("H2", [(0, 0, 0), (0, 0, 0.8)], info={"title": "a molecule"})
SMALL = {"ecut": "4 Ha", "xc": "PBE", "threads": 1}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_scf_gives_what_the_calculator_gives_and_its_store_gives_it_again(capsys):
    result = daskisdf.run(H2, "scf", vacuum=1.5, nbands=2, stress=True, store="a.zarr", **SMALL)
    assert not H2.cell.any()
    assert capsys.readouterr() == ("", "")
    atoms = result.atoms.copy()
    atoms.calc = DaskISDF(bands=2, **SMALL)
    for each in result, daskisdf.resume("a.zarr"):
        assert (each.converged, each.store) == (True, Path("a.zarr").resolve())
        assert each.stress == pytest.approx(atoms.get_stress(), abs=1e-8)
        assert each.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-8)
        assert each.gap == pytest.approx(np.diff(atoms.calc.get_homo_lumo())[0])
        np.testing.assert_allclose(each.atoms.get_forces(), atoms.get_forces(), atol=1e-8)
    assert daskisdf.open_run("a.zarr").attrs["title"] == "a molecule"
    with pytest.raises(ConvergenceError):
        daskisdf.run(atoms, "scf", max_iterations=1, **SMALL)


@pytest.mark.usefixtures("stand_in")
def test_a_stopped_job_has_no_energy_and_goes_on(capsys):
    with pytest.warns(UserWarning, match="NOT FINISHED: stopped by max_time"):
        stopped = daskisdf.run(classical.cluster(), "md", steps=2, max_time=1e-9, **SMALL)
    assert (stopped.converged, stopped.energy, stopped.atoms.calc) == (False, None, None)
    assert stopped.store.name == "CSi4.zarr"
    resumed = daskisdf.resume(stopped.store, steps=3, progress=True)
    assert (resumed.converged, resumed.job, resumed.step) == (True, "md", 3)
    assert resumed.free_energy == daskisdf.open_run(stopped.store).potential_energy[-1]
    assert capsys.readouterr().err.endswith("K; finished\n")
    with pytest.raises(InputError, match="keeps its settings, so ecut"):
        daskisdf.resume(stopped.store, ecut="5 Ha")
    with pytest.raises(ConvergenceError, match="not converged"):
        daskisdf.run(classical.cluster(), "relax", steps=1, store=None, **SMALL)
    assert list(Path().iterdir()) == [Path("CSi4.zarr")]


@pytest.mark.usefixtures("stand_in")
def test_an_interrupt_is_raised_after_the_checkpoint(monkeypatch):
    monkeypatch.setattr(
        classical.Classical, "fit_error", lambda _: os.kill(os.getpid(), signal.SIGINT) or 1e-5
    )
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="resume"):
        daskisdf.run(classical.cluster(), "md", steps=5, store="a.zarr", **SMALL)
    assert list(daskisdf.open_run("a.zarr").step) == [0]


@pytest.mark.parametrize(
    ("job", "keywords", "cause"),
    [
        (None, {}, "does not say what to run"),
        ("bands", {}, "job cannot be"),
        ("scf", {"steps": 3}, "steps belongs to relax and md"),
        ("md", {"nstep": 3}, "Did you mean 'steps'"),
        ("scf", {"workers": 2}, "active Dask Client"),
        ("scf", {"frame": 0}, "for reading a file"),
    ],
)
def test_a_wrong_keyword_is_refused(job, keywords, cause):
    with pytest.raises(InputError, match=cause):
        daskisdf.run(classical.cluster(), job, **keywords, **SMALL)


@pytest.mark.slow
def test_a_notebook_shows_one_line_of_progress_from_a_run_on_its_client():
    import nbclient
    from nbformat import v4

    cells = [
        "import ase, daskisdf, distributed",
        "client = distributed.Client(processes=False, n_workers=1, dashboard_address=None)",
        "h2 = ase.Atoms('H2', [(0, 0, 0), (0, 0, 0.8)])",
        f"daskisdf.run(h2, 'relax', vacuum=1.5, fmax=0.5, **{SMALL})",
        "client.cluster.scheduler.n_tasks > 0",
    ]
    notebook = v4.new_notebook(cells=[v4.new_code_cell(each) for each in cells])
    nbclient.execute(notebook, timeout=300)
    shown = [[x.data["text/plain"] for x in c.outputs if "data" in x] for c in notebook.cells]
    (line, result), (on_workers,) = shown[3:]
    assert line.startswith("relax of H2")
    assert line.endswith("eV/A; finished")
    assert "converged=True" in result
    assert on_workers == "True"
