"""Stores of released formats, from tests/data/make_store.py, must open and resume for ever."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from classical import frames, resume

from daskisdf import open_run
from daskisdf.io.store import read_electrons
from daskisdf.io.store.groups import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_kept_store_opens_and_resumes(store, version, caplog):
    kept = Path(__file__).parents[1] / "data" / f"store-v{version}"
    expected = json.loads(kept.with_suffix(".json").read_text())
    for run in (open_run(kept), frames(kept)):
        for name, values in expected.items():
            np.testing.assert_allclose(run[name], values[:4], atol=1e-8)
    assert read_electrons(kept).occupations.sum() == pytest.approx(2)

    shutil.copytree(kept, store)
    resume(store, steps=6)
    assert "damaged" not in caplog.text
    np.testing.assert_allclose(open_run(store).positions, expected["positions"], atol=1e-5)
