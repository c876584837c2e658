"""The command that computes a band structure from a store."""

from dataclasses import asdict
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import click

from daskisdf.cli import startup
from daskisdf.cli.flags import JSON, OUT_FILE, OVERWRITE, QUIET, Command, Flag
from daskisdf.cli.sections import Section, rows
from daskisdf.cli.stored import (
    STORE_AND_OUT,
    WHERE,
    WINDOW,
    computing,
    named_output,
    plot_files,
    window_of,
)
from daskisdf.cli.terminal import Terminal
from daskisdf.errors import InputError

if TYPE_CHECKING:
    from daskisdf.analysis.bands import Bands, Edge


@click.command(
    cls=Command,
    params=[
        *STORE_AND_OUT,
        Flag(
            "--path",
            section="Path",
            metavar="LABELS",
            help="Such as LGX,KG, where a comma is a jump. Default: ASE's path for the lattice.",
        ),
        Flag(
            "--point",
            section="Path",
            metavar="NAME=K1,K2,K3",
            multiple=True,
            help="A point of your own for the path, in fractions of the reciprocal vectors.",
        ),
        Flag("--points", section="Path", type=int, help="About how many k-points the path gets."),
        Flag(
            "--bands",
            section="Path",
            type=int,
            help="Bands of each spin. Default: the run's, and at least four empty ones.",
        ),
        *WHERE,
        WINDOW,
        OUT_FILE,
        OVERWRITE,
        JSON,
        QUIET,
    ],
)
@click.pass_obj
def bands(terminal: Terminal, store: str, out: str | None, **flags: Any) -> None:
    """The band structure and the gap of the converged run in STORE, with its own functional.

    OUT is the plot (.png, .pdf or .svg), by default run-bands.png beside run.zarr. The
    eigenvalues go beside it as .csv, and as .json in ASE's format.
    """
    special, window = dict(map(_point, flags["point"] or ())), window_of(flags)
    startup.finish("daskisdf.jobs.bands")
    from ase.io.jsonio import write_json

    from daskisdf.analysis.bands import stored_path, write_table
    from daskisdf.analysis.figures import bands_figure
    from daskisdf.analysis.output import staged
    from daskisdf.jobs.bands import band_structure

    out, overwrite = named_output(out, flags["output"]), bool(flags["overwrite"])
    files = plot_files(store, out, "bands", {"table": ".csv", "ase": ".json"}, overwrite)
    path = stored_path(store, flags["path"], flags["points"], special)
    with computing(terminal, flags):
        found = band_structure(store, path, bands=flags["bands"])
    with staged(files["plot"], store, overwrite=overwrite) as draft:
        figure = bands_figure(found, (7, 4.8), window)
        figure.axes[0].set_title(_title(found))
        figure.savefig(draft, dpi=150)
        write_table(found, draft.with_suffix(".csv"))
        write_json(draft.with_suffix(".json"), found.to_ase())
    written = "\nWrote " + ", ".join(map(str, files.values()))
    summary = _summary(found) + Section(written, {name: str(x) for name, x in files.items()})
    terminal.answer(summary.text.lstrip("\n"), summary.data)


def _title(found: "Bands") -> str:
    gap = found.gap
    text = f"gap {gap.size:.2f} eV, {'' if gap.is_direct else 'in'}direct" if gap else "no gap"
    return f"{found.functional}: {text}" + f" (the run is {found.status})" * (
        found.status != "finished"
    )


def _point(text: str) -> tuple[str, list[float]]:
    name, _, numbers = text.partition("=")
    try:
        first, second, third = (float(Fraction(x)) for x in numbers.replace(",", " ").split())
    except (ValueError, ArithmeticError):
        raise InputError(f"Cannot read the point {text!r}. Write it as A=0.5,0,1/3.") from None
    return name.strip(), [first, second, third]


def _summary(found: "Bands") -> Section:
    spins, points, count = found.energies.shape

    def described(edge: "Edge") -> str:
        kpoint = ", ".join(f"{k:z.4f}" for k in edge.kpoint)
        spin = f", spin {('up', 'down')[edge.spin]}" if spins == 2 else ""
        return f"{edge.energy:.4f} eV {edge.place}, k = ({kpoint}){spin}"

    gap, lines = found.gap, [("path", f"{found.path.path}: {points} k-points, {count} bands")]
    if gap:
        lines += [
            ("gap", f"{gap.size:.4f} eV, {'' if gap.is_direct else 'in'}direct"),
            ("valence maximum", described(gap.valence)),
            ("conduction minimum", described(gap.conduction)),
            ("smallest direct gap", f"{gap.smallest_direct:.4f} eV"),
        ]
    else:
        lines += [("gap", "none"), ("Fermi level", f"{found.fermi_level:.4f} eV")]
    distances, ticks, labels = found.path.get_linear_kpoint_axis()
    data = {
        "converged": found.status == "finished",
        "status": found.status,
        "path": found.path.path,
        "kpoints_fractional": found.path.kpts,
        "distances_per_A": distances,
        "labels": list(zip(labels, ticks, strict=True)),
        "eigenvalues_eV": found.energies,
        "fermi_level_eV": found.fermi_level,
        "gap_eV": gap.size if gap else 0.0,
        "direct": gap and gap.is_direct,
        "direct_gap_eV": gap and gap.smallest_direct,
        "valence_maximum": gap and asdict(gap.valence),
        "conduction_minimum": gap and asdict(gap.conduction),
    }
    return Section(rows(f"{found.functional} bands", lines), data)
