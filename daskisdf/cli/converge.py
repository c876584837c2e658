"""The command that scans the cutoff and the mesh of k-points."""

import logging
import math
import os
import shlex
import textwrap
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskisdf.cli import startup
from daskisdf.cli.endings import NOT_CONVERGED
from daskisdf.cli.flags import (
    JSON,
    OUT_FILE,
    OVERWRITE,
    PLACE,
    QUIET,
    SETTINGS,
    STRUCTURE,
    Command,
    given,
    model_flags,
)
from daskisdf.cli.sections import WIDTH, Section, rows
from daskisdf.cli.stored import computing, named_output, plot_files
from daskisdf.cli.terminal import Terminal
from daskisdf.errors import InputError
from daskisdf.jobs.scan_parameters import ScanParameters
from daskisdf.settings import Settings
from daskisdf.units import HARTREE

if TYPE_CHECKING:
    from daskisdf.analysis.convergence import Point, Scan
    from daskisdf.jobs.converge import Study

# --tolerance is the scan's here, which sets that of the SCF.
_SETTINGS = [flag for flag in SETTINGS if flag.name not in ("tolerance", "start_from", "stress")]
_ANY_CUTOFF = "20 Ha"  # settings need one, and each point of the scan has its own


@click.command(
    cls=Command,
    params=[
        click.Argument(["file"]),
        click.Argument(["out"], required=False),
        *model_flags("Scan", ScanParameters),
        *(*_SETTINGS, *STRUCTURE, *PLACE, OUT_FILE, OVERWRITE, JSON, QUIET),
    ],
)
@click.pass_obj
def converge(terminal: Terminal, file: str, out: str | None, **flags: Any) -> None:
    """Scan the cutoff and then the mesh of k-points, and recommend both.

    FILE is a structure, a job file or a pw.x input. A hybrid is scanned with its semilocal parent.
    OUT is the plot (.png, .pdf or .svg), by default NAME-converge.png in the working folder.
    """
    parameters = ScanParameters.parse(given(ScanParameters, flags))
    startup.finish("daskisdf.jobs.converge")
    from daskisdf.analysis.convergence import scans_figure
    from daskisdf.analysis.output import staged
    from daskisdf.io.atoms import structure_of
    from daskisdf.jobs.converge import converge as study_of
    from daskisdf.jobs.request import read_input

    job = read_input(file, None, flags | {"tolerance": None})
    if parameters.scan == "kpts" and "ecut" not in job.settings:
        raise InputError("To scan the mesh alone, give the cutoff with --ecut.")
    has_cutoff = "ecut" in job.settings
    if not has_cutoff and (tied := job.settings.keys() & {"density_cutoff", "exchange_cutoff"}):
        raise InputError(f"{min(tied)} goes with one ecut, and that is scanned. Leave it out.")
    settings = Settings.parse({"ecut": _ANY_CUTOFF} | job.settings)
    overwrite = bool(flags["overwrite"])
    out = named_output(out, flags["output"]) or _default_plot(file, overwrite)
    plot = plot_files(file, out, "converge", {}, overwrite)["plot"]
    for note in job.notes:
        terminal.tell(f"Note: {note}")
    logging.getLogger("daskisdf").handlers[-1].addFilter(_News())  # the terminal's
    with computing(terminal, flags):
        study = study_of(
            structure_of(job.atoms),
            settings,
            parameters,
            given_cutoff=has_cutoff,
            report=lambda scan: terminal.progress(_progress(scan.points[-1])),
        )
    summary = sum(map(_table, study.scans), Section()) + _verdict(study, parameters)
    data = summary.data | {"xc": study.xc, "notes": [*job.notes, *study.notes], "plot": None}
    try:
        with staged(plot, file, overwrite=overwrite) as draft:
            title = f"{job.atoms.get_chemical_formula()}, {study.xc}"
            scans_figure(study.scans, title).savefig(draft, dpi=150)
        data["plot"] = str(plot)
    except InputError as error:  # the scan is worth more than its plot
        terminal.tell(f"Warning: {error}")
    for note in study.notes:
        terminal.tell(f"Note: {note}")
    terminal.answer(summary.text + f"\n\nWrote {plot}" * bool(data["plot"]), data)
    if study.recommended is None:
        terminal.tell(f"Error: {data['error']}")
        raise click.exceptions.Exit(NOT_CONVERGED)


class _News(logging.Filter):
    """Passes each warning once, and none about what the scan itself measures or remedies."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        text = record.getMessage()
        gist = "".join(filter(str.isalpha, text))
        is_old = gist in self._seen or "Pulay stress" in text or "A metal needs smearing" in text
        self._seen.add(gist)
        return record.levelno < logging.WARNING or not is_old


def _default_plot(file: str, overwrite: bool) -> str:
    stem = Path(file).name.removesuffix(".gz").rsplit(".", 1)[0] + "-converge"
    names = (f"{stem}.png" if n == 1 else f"{stem}-{n}.png" for n in count(1))
    return next(name for name in names if overwrite or not os.path.lexists(name))


def _progress(point: "Point") -> str:
    where = f"{point.ecut:6.4g} Ha, {'x'.join(map(str, point.kpts)):>8}: "
    return where + (point.failure or f"{point.values['energy'] * HARTREE:.5f} eV/atom")


def _table(scan: "Scan") -> Section:
    from daskisdf.analysis.convergence import UNITS, label

    def line(first: str, *others: str) -> str:
        return f"  {first:>9}" + "".join(f"{each:>11}" for each in others)

    names, points, key = scan.quantities, [], f"{scan.setting}_scan"
    if not scan.points:
        return Section(data={key: []})
    first = scan.points[0]
    title = f"Mesh, at {first.ecut:.4g} Ha"
    if scan.setting == "ecut":
        title = f"Cutoff, on the mesh {'x'.join(map(str, first.kpts))}"
    lines = [
        f"\n{title}" + (f": differences from {label(scan, scan.finest)}" if scan.finest else ""),
        line("", "energy", *names),
        line("", "eV/atom", *(UNITS[name][0] for name in names)),
    ]
    for point in scan.points:
        errors = {k: v * UNITS[k][1] for k, v in scan.errors(point).items() if math.isfinite(v)}
        energy = None if point.failure else float(point.values["energy"]) * HARTREE
        cells = [f"{errors[name]:.3f}" if name in errors else "-" for name in names]
        cells = ["  the SCF did not converge"] if energy is None else [f"{energy:.5f}", *cells]
        lines.append(line(label(scan, point), *cells) + "  <- enough" * (point is scan.choice))
        points.append(
            {"ecut_eV": point.ecut * HARTREE, "kpts": point.kpts, "converged": not point.failure}
            | {"free_energy_eV_per_atom": energy, "error": point.failure}
            | {_key(name, "difference"): errors.get(name) for name in UNITS}
        )
    return Section("\n".join(lines), {key: points})


def _key(name: str, what: str) -> str:
    from daskisdf.analysis.convergence import UNITS

    return f"{name}_{what}_{UNITS[name][0].replace('/', '_per_')}"


def _verdict(study: "Study", parameters: ScanParameters) -> Section:
    from daskisdf.analysis.convergence import UNITS

    shown = {k: float(f"{v * UNITS[k][1]:.12g}") for k, v in parameters.tolerances.items()}
    data: dict[str, Any] = {_key(name, "tolerance"): value for name, value in shown.items()}
    tested = [name for name in shown if name in study.scans[-1].quantities]
    goal = ", ".join(f"{name} {shown[name]:g} {UNITS[name][0]}" for name in tested)
    if study.recommended is None:
        error = f"{_obstacle(study, parameters)} Nothing is recommended."
        data |= {"status": "unconverged", "converged": False, "recommended": None, "error": error}
        return Section(
            "\n" + textwrap.fill("Not converged" + f" to {goal}." * bool(goal), WIDTH), data
        )
    values = {
        name: Settings.kind(name).write(value)  # type: ignore[union-attr]
        for name, value in study.recommended.items()
    }
    words = []
    for name, value in values.items():
        words += [f"--{name.replace('_', '-')}", *map(str, value if name == "kpts" else [value])]
    data |= {"status": "finished", "converged": True, "recommended": values}
    text = rows("Recommended", [("for the tolerance", goal)]) + f"\n\n  {shlex.join(words)}"
    return Section(text, data | {"flags": shlex.join(words)})


def _obstacle(study: "Study", parameters: ScanParameters) -> str:
    scan = study.scans[-1]
    what = "cutoff" if scan.setting == "ecut" else "mesh"
    if study.refusal:
        return f"The scan of the {what} could not go on. {study.refusal}"
    if scan.points and scan.points[-1].failure:
        return f"The scan of the {what} ended in a failure. {scan.points[-1].failure}"
    name = f"max_{scan.setting}"
    other = "take softer pseudopotentials" if what == "cutoff" else "widen a metal's smearing"
    return (
        f"The {what} has not converged by {name} = {parameters.text(name)}: {scan.witnesses} finer "
        f"points must agree with a recommended one. Raise --max-{scan.setting} or the tolerance, "
        f"or {other}."
    )
