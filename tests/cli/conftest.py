import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from daskisdf.cli import main

H2 = '2\nLattice="3.2 0 0 0 3.2 0 0 0 3.6"\nH 0.1 0 0\nH 0.1 0 0.85\n'


@pytest.fixture
def daskisdf(tmp_path, monkeypatch):
    """Run a command line in an empty folder that holds h2.xyz."""
    monkeypatch.chdir(tmp_path)
    Path("h2.xyz").write_text(H2)

    def run(line):
        return CliRunner().invoke(
            main, shlex.split(line), prog_name="daskisdf", catch_exceptions=False
        )

    return run
