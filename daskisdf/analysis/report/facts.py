"""The words and tables of a report."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from ase import units

from daskisdf.analysis.frames import held
from daskisdf.analysis.images import atoms_at
from daskisdf.analysis.report.history import largest_forces
from daskisdf.analysis.report.page import Headline

METHODS = {"exact": "direct", "isdf": "ISDF"}
KINDS = {"md": "Molecular dynamics", "relax": "Relaxation", "scf": "Single point"}
STATUSES = {
    "unfinished": "This run is unfinished: these are its results so far. "
    "If it was stopped, daskisdf resume continues it.",
    "unconverged": "This run did not converge. Its last frame is not a final result.",
}
NO_RESULT = (
    "The first SCF has not converged, so there is no result. It is still going, was stopped or "
    "has failed; daskisdf resume continues it."
)


def subtitle(run: xr.Dataset, name: str) -> str:
    formula = atoms_at(run).get_chemical_formula("hill")
    kind = f"{KINDS[run.attrs['kind']]} of {formula}"
    return " · ".join(filter(None, [kind, run.attrs["settings"].get("xc"), name]))


def warnings(run: xr.Dataset) -> list[str]:
    status = run.attrs["status"]
    if not run.sizes["step"]:
        return [NO_RESULT]
    return [] if status == "finished" else [STATUSES.get(status, f"This run is {status}.")]


def headlines(run: xr.Dataset) -> list[Headline]:
    last = run.isel(step=[-1])
    steps = int(last["step"][0])
    if run.attrs["kind"] == "md":
        found = [Headline("Simulated", f"{float(last['time'][0]):,.10g} fs", f"{steps:,} steps")]
        hybrid = (run["step"].values > 0) & np.isfinite(
            run["potential_energy"] + run["exchange_builds"]
        )
        if (builds := run["exchange_builds"].values[hybrid]).any():
            found.append(Headline("Exchange builds", f"{builds.mean():.1f}", "in a hybrid step"))
        return found
    found = [
        Headline("Free energy", f"{float(last['potential_energy'][0]):.6f}", "eV"),
        Headline("Largest force", f"{largest_forces(last)[0]:.4f}", "eV/Å"),
    ]
    if (status := run.attrs["status"]) != "finished":
        found = [replace(each, label=f"{each.label}, {status}") for each in found]
    if run.attrs["kind"] == "relax":
        change = float(last["potential_energy"][0] - run["potential_energy"][0])
        found += [Headline("Energy change", f"{change:.6f}", "eV"), Headline("Steps", f"{steps}")]
    return found


def tables(run: xr.Dataset) -> dict[str, dict[str, str]]:
    atoms = atoms_at(run)
    system = {
        "atoms": len(atoms),
        "with a fixed direction": int(np.hstack(held(run)).any(axis=1).sum()) or None,
        "cell lengths": " ".join(f"{length:.4f}" for length in atoms.cell.lengths()) + " Å",
        "cell angles": " ".join(f"{angle:.2f}°" for angle in atoms.cell.angles()),
        "volume": f"{atoms.get_volume():.3f} Å³",
        "stored frames": run.sizes["step"],
    }
    sources = {symbol: entry["name"] for symbol, entry in run.attrs["pseudopotentials"].items()}
    resumed = {f"from step {e['step']}": e["versions"] for e in run.attrs.get("resumed_with", [])}
    parameters = {**run.attrs["parameters"], "overwrite": None}
    return {
        "Settings": _rows(run.attrs["settings"]),
        **({"As computed": _rows(_method(run))} if "functional" in run.attrs else {}),
        "Job": _rows(parameters) | _rows(system),
        "Pseudopotentials and versions": _rows(sources | run.attrs["versions"] | resumed),
    }


def atom_table(run: xr.Dataset, charges: xr.Dataset | None) -> list[list[str]]:
    """Of the last frame, with Loewdin's `charges` if they are of that step."""
    last = run.isel(step=-1)
    atoms = atoms_at(run, last["positions"].values)
    values = np.hstack([atoms.positions, last["forces"].values]).round(5) + 0.0
    rows = [["atom", "", "x (Å)", "y", "z", "force x (eV/Å)", "y", "z", "fixed"]]
    for i, fixed in enumerate(np.hstack(held(run))):
        numbers = [f"{value:.5f}" if np.isfinite(value) else "" for value in values[i]]
        directions = "".join(np.array(list("xyzabc"))[fixed])
        rows.append([str(i + 1), atoms.symbols[i], *numbers, directions])
    if charges is not None and charges.attrs["step"] == last["step"]:
        columns = {"charge": "Löwdin charge (e)", "moment": "moment (μB)"}
        for name, heading in list(columns.items())[: charges.sizes["spin"]]:
            cells = [heading, *(f"{value:z.4f}" for value in charges[name].values)]
            rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    return rows


def _method(run: xr.Dataset) -> dict[str, object]:
    method = {"functional": run.attrs["functional"]}
    if exchange := run.attrs["exchange"]:
        method |= {
            "exchange": METHODS.get(exchange["method"], exchange["method"]),
            "exchange_cutoff": f"{exchange['cutoff'] / units.Hartree:.6g} Ha",
            "exchange grid": exchange["grid"],
            "rank": exchange["rank"] and f"{exchange['rank']:.3g}, {exchange['points']} points",
            "chosen automatically": ", ".join(exchange["automatic"]) or None,
        }
    return method


def _rows(values: Mapping[str, object]) -> dict[str, str]:
    return {key: _text(value) for key, value in values.items() if value is not None}


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return " ".join(map(_text, value))
    # Quantities are stored to the last bit, which nobody wants to read.
    if isinstance(value, str) and (long := re.fullmatch(r"(\d+\.\d{12,}(?:e-\d+)?) (\S+)", value)):
        return f"{float(long[1]):.6g} {long[2]}"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
