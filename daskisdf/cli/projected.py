"""The commands that project a store's orbitals on the atoms': pdos and charges."""

from typing import TYPE_CHECKING, Any

import click
import numpy as np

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
from daskisdf.units import HARTREE, parse_quantity

if TYPE_CHECKING:
    import xarray as xr


@click.command(cls=Command, params=[click.Argument(["store"]), *WHERE, JSON, QUIET])
@click.pass_obj
def charges(terminal: Terminal, store: str, **flags: Any) -> None:
    """Loewdin's charges and moments of the atoms in STORE, as projwfc.x gives them."""
    from daskisdf.analysis import atomic_charges

    with computing(terminal, flags):
        found = atomic_charges(store)
    population, letters = found["population"].values, found["l"].values.tolist()
    columns = {"charge": found["charge"].values, "electrons": population.sum(axis=(0, 2))}
    columns |= dict(zip(letters, population.sum(axis=0).T, strict=True))
    lines = ["Loewdin charges in e, and the electrons of each l", *_table(found, columns)]
    if len(population) == 2:
        columns = {"moment": found["moment"].values}
        columns |= dict(zip(letters, (population[0] - population[1]).T, strict=True))
        lines += ["\nLoewdin moments in Bohr magnetons", *_table(found, columns)]
    data = {
        "symbols": found["element"].values,
        "charges": found["charge"].values,
        "moments": found["moment"].values,
        "l": letters,
        "populations": population,
        "orbitals": found["orbital"].values,
        "orbital_populations": found["orbital_population"].values,
    }
    answer = Section("\n".join(lines), data) + _projection(found)
    terminal.answer(answer.text, answer.data)


@click.command(
    cls=Command,
    params=[
        *STORE_AND_OUT,
        Flag(
            "--by",
            section="Curves",
            metavar="WORDS",
            help="One curve for each element or atom, and for each l, shell or m. "
            "Default: element,l.",
        ),
        Flag(
            "--atoms",
            section="Curves",
            metavar="NAMES",
            help="Only these, such as O,Fe1; the number is the atom's place in the structure.",
        ),
        Flag(
            "--width",
            section="Curves",
            metavar="ENERGY",
            help="The standard deviation of the Gaussians; a bare number is in eV. Default: 0.1.",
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
def pdos(terminal: Terminal, store: str, out: str | None, **flags: Any) -> None:
    """The density of states in STORE, projected on Loewdin's atomic orbitals.

    OUT is the plot (.png, .pdf or .svg), by default run-pdos.png beside run.zarr. The curves go
    beside it as .csv.
    """
    from daskisdf.analysis import projected_density_of_states
    from daskisdf.analysis.figures import states_figure
    from daskisdf.analysis.output import staged

    out, overwrite = named_output(out, flags["output"]), bool(flags["overwrite"])
    files, window = plot_files(store, out, "pdos", {"table": ".csv"}, overwrite), window_of(flags)
    given = {name: flags[name] for name in ("by", "atoms") if flags[name] is not None}
    if flags["width"] is not None:
        given["width"] = round(parse_quantity(flags["width"], "energy", "width") * HARTREE, 12)
    with computing(terminal, flags):
        found = projected_density_of_states(store, **given)
    with staged(files["plot"], store, overwrite=overwrite) as draft:
        figure = states_figure(found, (7, 4.8), window, total="atoms" not in given)
        if (status := found.attrs["status"]) != "finished":
            figure.axes[0].set_title(f"Step {found.attrs['step']} of a run that is {status}")
        figure.savefig(draft, dpi=150)
        np.savetxt(draft.with_suffix(".csv"), **_curves(found))
    fermi, complete = float(found["fermi_level"]), float(found["complete_below"])
    lines = [
        ("curves", ", ".join(found["group"].values)),
        ("Fermi level", f"{fermi:.4f} eV"),
        ("complete below", f"{complete:.4f} eV; a run with more --bands shows more"),
    ]
    data = {
        "energies_eV": found["energy"].values,
        "dos_per_eV": found["dos"].values,
        "groups": found["group"].values,
        "pdos_per_eV": found["pdos"].values,
        "width_eV": found.attrs["width"],
        "fermi_level_eV": fermi,
        "complete_below_eV": complete,
    }
    written = "\nWrote " + ", ".join(map(str, files.values()))
    answer = Section(rows("Projected density of states", lines), data) + _projection(found)
    answer += Section(written, {name: str(path) for name, path in files.items()})
    terminal.answer(answer.text.lstrip("\n"), answer.data)


def _table(found: "xr.Dataset", columns: dict[str, np.ndarray]) -> list[str]:
    lines = [" " * 9 + "".join(f"{name:>10}" for name in columns)]
    for index, symbol in enumerate(found["element"].values):
        numbers = "".join(f"{values[index]:z10.4f}" for values in columns.values())
        lines.append(f"  {index + 1:4d} {symbol:<2}{numbers}")
    return lines


def _projection(found: "xr.Dataset") -> Section:
    spilling, attributes = float(found["spilling"]), found.attrs
    lines = [
        *(each.split(" ", 1) for each in attributes["orbitals"].split("; ")),
        ("spilling", f"{spilling:z.4f} of the electrons, which no atom gets"),
    ]
    data = {
        "spins": found["spin"].values,
        "spilling": spilling,
        "step": attributes["step"],
        "status": attributes["status"],
        "converged": attributes["status"] == "finished",
    }
    return Section(rows("Atomic orbitals", lines), data)


def _curves(found: "xr.Dataset") -> dict[str, Any]:
    """The arguments of `savetxt`."""
    groups = ["total", *(group.replace(" ", "_") for group in found["group"].values)]
    spins = [""] if found.sizes["spin"] == 1 else ["_up", "_down"]
    names = ["energy_eV", *(f"{group}{spin}" for spin in spins for group in groups)]
    curves = np.concatenate([found["dos"].values[:, None], found["pdos"].values], axis=1)
    table = np.column_stack([found["energy"].values, *curves.reshape(-1, curves.shape[2])])
    return {"X": table, "fmt": "%.6f", "delimiter": ",", "header": ",".join(names), "comments": ""}
