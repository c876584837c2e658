import json
import re
from pathlib import Path

import click
import pytest

from daskisdf import open_run
from daskisdf.cli import main

COMMANDS = main.list_commands(click.Context(main))
SMALL = "h2.xyz --ecut 3 Ha --threads 1"


def too_wide(text):
    """Notes, warnings and errors are sentences, which the terminal folds."""
    lines = (line for line in text.splitlines() if not re.match("Note|Warning|Error", line))
    return [line for line in lines if len(line) > 80]


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_80_columns_of_a_wider_terminal(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    context = main.make_context("daskisdf", ["scf"])
    if command:
        context = click.Context(main.get_command(context, command), context, command)
    assert not too_wide(context.get_help())


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        f"scf {SMALL} --exchange isdf --moments H=1 --stress --store a-store-of-a-usual-name.zarr",
        f"relax {SMALL} --xc PBE --fmax 100",
        f"md {SMALL} --xc PBE --steps 1 --temperature 300",
        f"md {SMALL} --xc PBE --steps 1 --temperature 300 --ensemble npt",
        f"md {SMALL} --xc PBE --steps 1 --max-time 1e-6",
        f"label {SMALL} out.xyz --xc PBE",
        f"check {SMALL} --xc B3LYP --dispersion D3",
    ],
    ids=lambda line: line.split()[0],
)
def test_tables_fit_80_columns(daskisdf, line):
    done = daskisdf(line)
    assert done.exit_code in (0, 75), done.stderr
    assert not too_wide(done.output)


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_that_compute_take_threads_and_those_that_read_atoms_take_moments(command):
    names = {each.name for each in main.get_command(click.Context(main), command).params}
    assert "log" in names
    assert "threads" in names or "workers" not in names
    assert "moments" in names or "ecut" not in names


def test_a_log_gets_what_the_terminal_hides_and_never_replaces_anything(daskisdf):
    Path("h2.xyz").write_text("2\nA  hydrogen molecule\nH 0 0 0\nH 0 0 0.8\n")
    line = f"scf {SMALL} --vacuum 1.5 --xc PBE --moments 1 1 --store a.zarr --log a.log"
    done = daskisdf(f"{line} --quiet --json")
    assert json.loads(done.stdout)["magnetization"] == pytest.approx(2)
    assert "iteration" not in done.stderr
    assert not too_wide(Path("a.log").read_text())
    assert open_run("a.zarr").attrs["title"] == "A hydrogen molecule"
    assert daskisdf(line).exit_code == 2
    parts = ["Note: ", "Structure from", "semilocal", "free energy", "Converged in", "Error: "]
    assert re.search(".*".join(parts), Path("a.log").read_text(), re.S)
    for log in ("h2.xyz", "a.zarr/zarr.json"):
        assert "would be written into" in daskisdf(f"{line} --log {log}").stderr
    assert "no/a.log: No such file" in daskisdf("check h2.xyz --log no/a.log").stderr
