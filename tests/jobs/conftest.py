import os

import classical
import pytest


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """Only a power cut tells the difference, and the waits would triple these tests' time."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def stand_in(monkeypatch):
    classical.install(monkeypatch.setattr)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The store of eight classical steps in one go, for an ensemble's name."""
    folder = tmp_path_factory.mktemp("unbroken")

    def run(name):
        if not (folder / name).exists():
            with pytest.MonkeyPatch.context() as patch:
                classical.install(patch.setattr)
                classical.md(folder / name, 8, **classical.ENSEMBLES[name])
        return folder / name

    return run
