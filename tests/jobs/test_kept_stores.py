"""Stores of released formats, from tests/data/make_store.py, must open and resume for ever."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from classical import frames, resume

from daskisdf import ConvergenceError, band_structure, open_run
from daskisdf.io.store import read_electrons
from daskisdf.io.store.groups import FORMAT_VERSION

DATA = Path(__file__).parents[1] / "data"
CRYSTALS = ["store-v1-mesh", "store-v2"]


def test_kept_dynamics_opens_and_resumes(store, caplog):
    kept = DATA / "store-v1"
    expected = json.loads(kept.with_suffix(".json").read_text())
    for run in (open_run(kept), frames(kept)):
        for name, values in expected.items():
            np.testing.assert_allclose(run[name], values[:4], atol=1e-8)
    assert read_electrons(kept).occupations.sum() == pytest.approx(2)

    shutil.copytree(kept, store)
    resume(store, steps=6)
    assert "damaged" not in caplog.text
    np.testing.assert_allclose(open_run(store).positions, expected["positions"], atol=1e-5)


def test_a_kept_moving_cell_opens_and_resumes(store, caplog):
    kept = DATA / "store-v3"
    shutil.copytree(kept, store)
    resume(store, steps=3)
    assert "damaged" not in caplog.text
    for name, values in json.loads(kept.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(frames(kept)[name], values[:2], atol=1e-8)
        np.testing.assert_allclose(open_run(store)[name], values, atol=1e-5)


@pytest.mark.parametrize("name", CRYSTALS)
def test_a_kept_crystal_opens_and_resumes_with_its_own_symmetry(store, name, caplog):
    expected, is_first = json.loads((DATA / f"{name}.json").read_text()), "v1" in name
    assert open_run(DATA / name).potential_energy[0] == pytest.approx(
        expected["potential_energy"][0]
    )
    assert len(read_electrons(DATA / name).kpoints) == 4

    shutil.copytree(DATA / name, store)
    with pytest.raises(ConvergenceError, match="after 1 steps"):
        resume(store, steps=1)
    run = open_run(store)
    assert "damaged" not in caplog.text
    assert run.attrs["format_version"] == FORMAT_VERSION
    assert run.attrs["settings"]["symmetry"] == (False if is_first else "auto")
    np.testing.assert_allclose(run.positions, expected["positions"], atol=1e-5)
    np.testing.assert_allclose(run.potential_energy, expected["potential_energy"], atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", CRYSTALS)
def test_a_kept_crystal_gives_its_bands(store, name):
    shutil.copytree(DATA / name, store)
    expected = json.loads((DATA / f"{name}.json").read_text())["bands"]
    found = band_structure(store, "GX", points=2, bands=5).energies
    np.testing.assert_allclose(found, expected, atol=5e-4)
