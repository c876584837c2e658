"""Hybrid inputs that people have published for pw.x, where they are at hand."""

import gzip
import json
import shlex
from pathlib import Path

import pytest

PUBLIC = Path(__file__).parents[3] / "shared/public"
WITH_SPIN_ORBIT = "02.in"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    (folder / "pseudodojo").mkdir()
    for file in PUBLIC.glob("dojo/*.gz"):
        (folder / "pseudodojo" / file.stem).write_bytes(gzip.decompress(file.read_bytes()))
    return str(folder)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(PUBLIC.glob("inputs/*.in")), ids=lambda path: path.name)
def test_each_is_taken_with_other_pseudopotentials(daskisdf, data, monkeypatch, path):
    monkeypatch.setenv("DASKISDF_DATA", data)
    refusal = json.loads(daskisdf(f"check {path} --json").stdout)["refusal"]
    if path.name == WITH_SPIN_ORBIT:
        assert "non-collinear spin" in refusal
        return
    offered = shlex.join(shlex.split(refusal.splitlines()[-1])[2:])
    for line in (offered, f"{path} --pseudopotentials gth-pbe --json"):
        assert json.loads(daskisdf(f"check {line}").stdout).get("runnable"), line
