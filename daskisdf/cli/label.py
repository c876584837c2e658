"""The command that labels many frames."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskisdf.cli import startup
from daskisdf.cli.endings import FRAMES_FAILED, STOPPED
from daskisdf.cli.flags import (
    JSON,
    PLACE,
    QUIET,
    SETTINGS,
    STRUCTURE,
    Command,
    Flag,
    given,
    place_of,
)
from daskisdf.cli.sections import Section, counted, rows
from daskisdf.cli.terminal import Terminal
from daskisdf.errors import InputError
from daskisdf.jobs.parameters import ResumeParameters
from daskisdf.settings import UserSettings

if TYPE_CHECKING:
    from daskisdf.jobs.label.dataset import Dataset
    from daskisdf.jobs.label.frame import Label
    from daskisdf.jobs.label.journal import Journal

_FAILURES_IN_TEXT = 10
_ROW = "{:>13} {:>7}  {:<18.18} {:>16} {:>10} {:>8}"
_TITLES = "\n" + _ROW.format("done", "frame", "formula", "energy/eV", "iterations", "time/s")


@click.command(
    cls=Command,
    params=[
        click.Argument(["frames"]),
        click.Argument(["out"]),
        Flag("--overwrite", section="Job", is_flag=True, help="Start afresh, and replace OUT."),
        Flag(
            "--max-time",
            section="Job",
            metavar="DURATION",
            help='Stop after this much wall-clock time, such as "11.5 h".',
        ),
        *(flag for flag in SETTINGS if flag.name != "start_from"),
        *(flag for flag in STRUCTURE if flag.name != "frame"),
        *PLACE,
        JSON,
        QUIET,
    ],
)
@click.pass_obj
def label(terminal: Terminal, frames: str, out: str, **flags: Any) -> None:
    """Write the frames in FRAMES to OUT as extended XYZ, with energy, forces and stress.

    The same command again goes on where a run ended, and tries failed frames once more. On a
    cluster each worker takes whole frames. Here the stress is on unless --no-stress is given, the
    exchange cutoff is full by default, and --cell and --vacuum are for frames that are not
    periodic.
    """
    startup.lighten()
    from daskisdf.cluster import connect
    from daskisdf.io.frames import read_frames
    from daskisdf.jobs.label.dataset import Dataset
    from daskisdf.jobs.label.journal import Journal
    from daskisdf.jobs.label.run import frames_to_do, label_frames

    terminal.quiet, place = bool(flags["quiet"]), place_of(flags)
    max_time = ResumeParameters.read("max_time", flags["max_time"])
    box = {name: flags[name] for name in ("cell", "vacuum")}
    images = read_frames(frames, species=flags["species"], **box)
    target = _output(frames, out)
    dataset = Dataset(images, given(UserSettings, flags), box)
    with Journal(target, dataset, bool(flags["overwrite"])) as journal:
        for note in dataset.notes():
            terminal.tell(f"Note: {note}")
        terminal.result(_heading(frames, dataset, journal))
        startup.finish("daskisdf.jobs.label.run")
        stopped_by, table = None, _Table(terminal, dataset, journal)
        if frames_to_do(dataset, journal):
            with connect(**place, report=terminal.progress):
                left = max_time and max_time - terminal.elapsed
                stopped_by = label_frames(dataset, journal, left, table)
    summary = _summary(dataset, journal, stopped_by)
    cost = {"computed_now": table.rows, "wall_seconds": terminal.elapsed}
    terminal.answer(summary.text, summary.data | cost)
    if not summary.data["converged"]:
        raise click.exceptions.Exit(STOPPED if stopped_by else FRAMES_FAILED)


def _output(frames: str, out: str) -> Path:
    path = Path(out).expanduser()
    if path.exists() and path.samefile(Path(frames).expanduser()):
        raise InputError(f"{out} is the input, which is never changed. Choose another output.")
    if path.suffix.lower() not in (".xyz", ".extxyz"):
        raise InputError(f"The output is extended XYZ, so {out} must end in .xyz or .extxyz.")
    return path.resolve() if path.is_symlink() else path


def _heading(frames: str, dataset: "Dataset", journal: "Journal") -> str:
    sizes = sorted({min(map(len, dataset.frames)), max(map(len, dataset.frames))})
    lines = [("frames", f"{len(dataset)}, of {' to '.join(map(str, sizes))} atoms")]
    if journal.labels:
        lines.append(("labelled before", str(sum(not x.error for x in journal.labels.values()))))
    record = {name: value for name, value in dataset.record.items() if name != "pseudopotentials"}
    shared = [(name.replace("_", " "), value) for name, value in record.items()][1:]
    shared += [(f"pseudopotential {symbol}", x.name) for symbol, x in dataset.sources.items()]
    return (rows(f"Frames from {frames}", lines) + "\n" + rows("For every frame", shared)).lstrip()


class _Table:
    """An observer that shows a row for each frame, and each kind of warning once."""

    def __init__(self, terminal: Terminal, dataset: "Dataset", journal: "Journal") -> None:
        self._terminal, self._dataset, self._journal = terminal, dataset, journal
        self._warned: set[str] = set()
        self.rows = 0

    def __call__(self, index: int, found: "Label") -> None:
        if not self.rows:
            self._terminal.progress(_TITLES)
        self.rows += 1
        done = f"{len(self._journal.labels)}/{len(self._dataset)}"
        formula = self._dataset.frames[index].get_chemical_formula()
        energy = "FAILED" if found.error else f"{found.results['energy']:.6f}"
        cost = found.iterations or "-", f"{found.seconds:.1f}"
        self._terminal.progress(_ROW.format(done, index, formula, energy, *cost))
        if found.error:
            self._terminal.tell(f"Warning: frame {index} failed: {found.error}")
        for text in found.warnings:
            if (kind := re.sub(r"e[+-]|[^A-Za-z]", "", text)) not in self._warned:
                self._warned.add(kind)
                self._terminal.tell(f"Warning: frame {index}, and maybe later ones: {text}")


def _summary(dataset: "Dataset", journal: "Journal", stopped_by: str | None) -> Section:
    labels = sorted(journal.labels.items())
    failed = {index: found.error for index, found in labels if found.error}
    warned = [index for index, found in labels if found.warnings]
    labelled = len(labels) - len(failed)
    lines = [("labelled", f"{labelled} of {len(dataset)}"), ("output", str(journal.out))]
    lines += [("with a label_warning", str(len(warned)))] * bool(warned)
    lines += [(f"frame {n} failed", cause) for n, cause in list(failed.items())[:_FAILURES_IN_TEXT]]
    status, verdict = "finished", "Finished."
    if stopped_by:
        cause = "--max-time" if stopped_by == "max_time" else stopped_by
        status, verdict = "stopped", f"NOT FINISHED: stopped by {cause}. The same command goes on."
    elif failed:
        status = "incomplete"
        verdict = f"INCOMPLETE: {counted(len(failed), 'frame')} with a label_error and no energy."
    data = {
        "status": status,
        "converged": status == "finished",
        "stopped_by": stopped_by,
        "path": str(journal.out),
        "frames": len(dataset),
        "labelled": labelled,
        "failed": [{"frame": index, "error": cause} for index, cause in failed.items()],
        "warned": warned,
        "settings": dataset.record,
    }
    return Section(f"{rows('Labels', lines)}\n\n{verdict}", data)
