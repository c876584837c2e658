"""The commands that read a store, report and export, and what the others share with them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from daskisdf.cli.flags import (
    JSON,
    OUT_FILE,
    OVERWRITE,
    PLACE,
    QUIET,
    Command,
    Continues,
    Flag,
    place_of,
)
from daskisdf.cli.terminal import Terminal
from daskisdf.errors import InputError

_IMAGES = (".png", ".pdf", ".svg")


def _numbers(most: int) -> Continues:
    """For a flag of so many numbers or fractions, which may stand apart."""
    return lambda words, word: len(words) < most and bool(re.fullmatch(r"[-+\d.,/]+", word))


STORE_AND_OUT = [click.Argument(["store"]), click.Argument(["out"], required=False)]
SKIP = Flag(
    "--skip",
    section="Options",
    metavar="TIME",
    help='Leave out the start of the dynamics, such as "1 ps".',
)
WHERE = [
    *PLACE,
    Flag(
        "--threads",
        section=PLACE[0].section,
        type=click.IntRange(1),
        help="Default: the cores granted.",
    ),
]
WINDOW = Flag(
    "--window",
    section="Output",
    metavar="LOW HIGH",
    continues=_numbers(2),
    help="The energies in the plot, in eV from its zero. Default: the valence and the lower "
    "empty states.",
)


@contextmanager
def computing(terminal: Terminal, flags: Mapping[str, Any]) -> Iterator[None]:
    """On the threads or workers that the flags in `WHERE` ask for."""
    from daskisdf.cluster import connect
    from daskisdf.parallel.workers import using_threads

    terminal.quiet = bool(flags["quiet"])
    with connect(**place_of(flags), report=terminal.progress), using_threads(flags["threads"]):
        yield


def window_of(flags: Mapping[str, Any]) -> tuple[float, float] | None:
    if (text := flags["window"]) is None:
        return None
    with suppress(ValueError):
        low, high = map(float, text.replace(",", " ").split())
        if 0 < high - low < float("inf"):
            return low, high
    raise InputError(f"Cannot read the window {text!r}. Give two rising energies in eV: -5 5.")


def plot_files(
    store: str, out: str | None, name: str, others: Mapping[str, str], overwrite: bool
) -> dict[str, Path]:
    """The plot and the `others` beside it, by their endings. Refuses before the work, not after."""
    from daskisdf.analysis.output import staged

    plot = beside(store, f"-{name}.png") if out is None else Path(out).expanduser()
    if plot.suffix.lower() not in _IMAGES:
        raise InputError(f"The plot's name, {out}, must end in one of {', '.join(_IMAGES)}.")
    files = {"plot": plot} | {key: plot.with_suffix(ending) for key, ending in others.items()}
    for file in files.values():
        with staged(file, store, overwrite=overwrite):
            pass
    return files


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
        *STORE_AND_OUT,
        SKIP,
        Flag(
            "--compute/--no-compute",
            section="Options",
            help="The bands, gap and projected states of scf and relax. Default: each that takes "
            "under about a minute of one core.",
        ),
        *WHERE,
        OUT_FILE,
        OVERWRITE,
        JSON,
        QUIET,
    ],
)
@click.pass_obj
def report(terminal: Terminal, store: str, out: str | None, **flags: Any) -> None:
    """Write one self-contained HTML page about the run in STORE.

    OUT is by default beside STORE: run.html for run.zarr.
    """
    from daskisdf.analysis import write_report

    out = named_output(out, flags["output"]) or str(beside(store, ".html"))
    options = {"compute": flags["compute"], "overwrite": bool(flags["overwrite"])}
    with computing(terminal, flags):
        page = write_report(store, out, skip=flags["skip"] or 0, **options)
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
            help="An ASE format, or cube (the density), spin-cube, potential-cube, orbital-cube "
            "or orbital-density-cube. Default: told from the name OUT.",
        ),
        Flag("--every", section="Options", type=int, help="Write only every Nth frame."),
        Flag(
            "--frame",
            section="Options",
            type=int,
            help="Write only this frame, counted from 0; -1 is the last.",
        ),
        Flag(
            "--band",
            section="Orbital",
            metavar="BAND",
            help="Its number, counted from 1, or homo, lumo, homo-1, lumo+1 and so on.",
        ),
        Flag("--spin", section="Orbital", metavar="up|down", help="Needed with a band's number."),
        Flag(
            "--kpoint",
            section="Orbital",
            metavar="K1,K2,K3",
            continues=_numbers(3),
            help="A fractional point of the mesh. Default: Gamma, or that of the HOMO or LUMO.",
        ),
        OVERWRITE,
        JSON,
    ],
)
@click.pass_obj
def export(terminal: Terminal, store: str, out: str, **flags: Any) -> None:
    """Write the trajectory in STORE to OUT. A format of one frame gets the last.

    A cube file gets the density, the orbital of --band, or what --format names.
    """
    from daskisdf import analysis

    given = {name: value for name, value in flags.items() if value is not None and name != "json"}
    written = analysis.export(store, out, **given)
    for note in written.notes:
        terminal.tell(f"Note: {note}")
    data = {"path": str(written.path), "format": written.format, "frames": written.frames}
    terminal.answer(str(written), data | {"notes": written.notes})
