"""The commands that read a store: report and export."""

from pathlib import Path
from typing import Any

import click

from daskisdf.cli.flags import JSON, OUT_FILE, OVERWRITE, Command, Flag
from daskisdf.cli.terminal import Terminal


def beside(store: str, ending: str) -> Path:
    """The file next to a store that has `ending` in place of .zarr."""
    named = Path(store) if Path(store).name not in ("", "..") else Path(store).resolve()
    return named.parent / (named.name.removesuffix(".zarr") + ending)


def named_output(argument: str | None, flag: str | None) -> str | None:
    if argument and flag:
        raise click.UsageError("Give OUT or --output, not both.", click.get_current_context())
    return argument or flag


@click.command(
    cls=Command,
    params=[
        click.Argument(["store"]),
        click.Argument(["out"], required=False),
        Flag(
            "--skip",
            section="Options",
            metavar="TIME",
            help='Leave out the start of the dynamics, such as "1 ps".',
        ),
        OUT_FILE,
        OVERWRITE,
        JSON,
    ],
)
@click.pass_obj
def report(terminal: Terminal, store: str, out: str | None, **flags: Any) -> None:
    """Write one self-contained HTML page about the run in STORE.

    OUT is by default beside STORE: run.html for run.zarr.
    """
    from daskisdf.analysis import write_report

    out = named_output(out, flags["output"]) or str(beside(store, ".html"))
    page = write_report(store, out, skip=flags["skip"] or 0, overwrite=bool(flags["overwrite"]))
    terminal.answer(f"Wrote {page}", {"path": str(page)})


@click.command(
    cls=Command,
    params=[
        click.Argument(["store"]),
        click.Argument(["out"]),
        Flag(
            "--format",
            section="Options",
            metavar="NAME",
            help="An ASE format, cube or spin-cube. Default: told from the name OUT.",
        ),
        Flag("--every", section="Options", type=int, help="Write only every Nth frame."),
        Flag(
            "--frame",
            section="Options",
            type=int,
            help="Write only this frame, counted from 0; -1 is the last.",
        ),
        OVERWRITE,
        JSON,
    ],
)
@click.pass_obj
def export(terminal: Terminal, store: str, out: str, **flags: Any) -> None:
    """Write the trajectory in STORE to OUT, or the density if OUT is a cube file.

    A format that holds one frame gets the last.
    """
    from daskisdf import analysis

    given = {name: value for name, value in flags.items() if value is not None and name != "json"}
    written = analysis.export(store, out, **given)
    for note in written.notes:
        terminal.tell(f"Note: {note}")
    data = {"path": str(written.path), "format": written.format, "frames": written.frames}
    terminal.answer(str(written), data | {"notes": written.notes})
