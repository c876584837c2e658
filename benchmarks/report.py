"""The saved measurements as Markdown tables, between the marks in the docs."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from benchmarks.markdown import DOCS, README, Cells, fill, line, table
from benchmarks.references import reference
from benchmarks.rows import OURS, ROWS, THEIRS, default_run

Results = Mapping[str, Mapping[str, Any]]

# The whole runs, and their titles.
COMPARED = {
    "si8": "Si8",
    "si64": "Si64",
    "si64-complex": "Si64, complex orbitals",
    "si216": "Si216",
    "si512": "Si512",
    "si800": "Si800",
    "water32": "32 H2O",
    "alloy": "Al28Si4, a metal",
    "md": "Si64, a step of dynamics",
    "md-mts": "Si64, a step with --mts",
    "si2-mesh": "Si2, 4x4x4, displaced",
    "si2-mesh-symmetric": "Si2, 4x4x4, symmetric",
}
_PROMISE = (1e-5, 1.5e-4)
_CHECKED = {
    "tasks": "tasks",
    "worker_seconds": "CPU time of the workers, s",
    "scheduler_seconds": "CPU time of the scheduler, s",
    "driver_seconds": "CPU time of the driver, s",
    "seconds": "wall time, s",
}


def machine() -> str:
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{CPU_COUNT} cores of {found[1] if found else 'an unnamed processor'}"


def write(results: Results) -> None:
    from benchmarks.plot import plot, plot_sizes

    parts = tables(results)
    profiles = {name: parts.pop(name) for name in ("parts", "phases")}
    fill(DOCS / "performance.md", parts)
    checks = (cells for name in ROWS for cells in _model_check(name, results))
    titles = "An iteration on two workers | Predicted | Measured | Ratio"
    fill(README, profiles | {"check": table(titles, checks)})
    pairs = {title: pair(name, results) for name, title in COMPARED.items()}
    plot({title: both for title, both in pairs.items() if all(both)}, DOCS / "images" / "speed.png")
    plot_sizes(_by_size(results), DOCS / "images" / "sizes.png")


def _by_size(results: Results) -> dict[str, dict[int, float]]:
    """The seconds of each way to converge silicon, by the number of atoms."""
    curves: dict[str, dict[int, float]] = {}
    for atoms in 8, 64, 216, 512, 800:
        ours, theirs = pair(name := f"si{atoms}", results)
        direct = results.get(f"methods-{name}", {}).get("direct")
        runs = {"tuned pw.x": theirs, "daskisdf, direct exchange": direct, "daskisdf": ours}
        for label, run in runs.items():
            if run and run["finished"]:
                curves.setdefault(label, {})[atoms] = run["seconds"]
    return curves


def tables(results: Results) -> dict[str, str]:
    dates: dict[str, set[str]] = {}
    for part in (part for row in results.values() for part in row.values()):
        dates.setdefault(part["machine"], set()).add(part["date"])
    where = [f"{name} ({' to '.join(sorted({min(x), max(x)}))})" for name, x in dates.items()]
    phases = results.get("phases", {}).get(OURS, {})
    return {
        "machine": f"Measured on {'; '.join(where)}." if where else "",
        "speed": table(
            "Case | daskisdf, s | pw.x, s | Times as fast | daskisdf, GB | pw.x, GB",
            (cells for name in COMPARED for cells in _speed(name, results)),
        ),
        "methods": table(
            "Case | ISDF, s | Direct, s | Times as fast | The default takes",
            (cells for name in COMPARED for cells in _methods(name, results)),
        ),
        "errors": table(
            "Case | Program | Energy, Ha/atom | Largest force, Ha/bohr | Against",
            (cells for name in COMPARED for cells in _errors(name, results)),
        ),
        "memory": table("Case | Predicted, GB | Measured, GB | Ratio", _memory(results)),
        "parts": table(
            "Measurement | Result",
            (cells for name in sorted(ROWS) for cells in _part(name, results)),
        ),
        "phases": phases.get("table", "Not measured yet."),
    }


def lines_of(name: str, results: Results) -> list[str]:
    if name in COMPARED:
        return list(map(line, [*_speed(name, results), *_errors(name, results)]))
    if name.startswith("methods-"):
        return list(map(line, _methods(name.removeprefix("methods-"), results)))
    return list(map(line, [*_part(name, results), *_model_check(name, results)]))


def pair(name: str, results: Results) -> tuple[Any, Any]:
    theirs = results.get("md" if name == "md-mts" else name, {}).get(THEIRS)
    return results.get(name, {}).get(OURS), theirs


def _speed(name: str, results: Results) -> Iterator[Cells]:
    title, (ours, theirs), ratio = COMPARED[name], pair(name, results), ""
    if not results.get(name):
        return
    if name == "md-mts":
        title += f" {ours['mts']}"
    if ours and theirs:
        ratio = f"{_over(theirs)}{theirs['seconds'] / ours['seconds']:.1f}"
    seconds = [f"{_over(run)}{run['seconds']:.1f}" if run else "not run" for run in (ours, theirs)]
    memory = [f"{_over(run)}{run['peak_bytes'] / 1e9:.2f}" if run else "" for run in (ours, theirs)]
    yield [title, *seconds, ratio, *memory]


def _methods(name: str, results: Results) -> Iterator[Cells]:
    own = results.get(f"methods-{name}", {})
    defaults = {method: default_run(name, method, results) for method in ("isdf", "direct")}
    isdf, direct = (run or own.get(method) for method, run in defaults.items())
    if isdf and direct:
        seconds = [f"{run['seconds']:.1f}" for run in (isdf, direct)]
        taken = "ISDF" if defaults["isdf"] else "direct" if defaults["direct"] else ""
        yield [COMPARED[name], *seconds, f"{direct['seconds'] / isdf['seconds']:.2f}", taken]


def _errors(name: str, results: Results) -> Iterator[Cells]:
    title, runs = COMPARED[name], results.get(name, {})
    for program, run in runs.items():
        details = run["details"]
        if "conserved" in details:
            spread = np.ptp(details["conserved"]) / details["atoms"]
            against = f"range of the conserved energy over {details['steps']} steps"
            yield [title, program, f"{spread:.1e}", "", against]
        elif run["finished"] and (found := reference(name, program)):
            energy, force = _distance(run, found[1])
            kept = energy <= _PROMISE[0] and force <= _PROMISE[1]
            against = f"converged {found[0]}" + ("" if kept else "; **outside the promise**")
            yield [title, program, f"{energy:.1e}", f"{force:.1e}", against]
        elif program == OURS and runs.get(THEIRS, {}).get("finished"):
            energy, force = _distance(run, runs[THEIRS])
            against = "tuned pw.x, whose own error is included"
            yield [title, program, f"{energy:.1e}", f"{force:.1e}", against]
        elif program == OURS and (bar := details["exchange"].get("fit_error_bar_Ha_per_atom")):
            yield [title, program, f"{bar:.1e}", "", "no reference: the probes' error bar alone"]


def _memory(results: Results) -> Iterator[Cells]:
    for name, title in COMPARED.items():
        run = results.get(name, {}).get(OURS)
        if run and (predicted := run["details"].get("memory_bytes")):
            sizes = predicted / 1e9, run["peak_bytes"] / 1e9, predicted / run["peak_bytes"]
            yield [title, *(f"{each:.2f}" for each in sizes)]


def _part(name: str, results: Results) -> Iterator[Cells]:
    row, (kind, _, case) = results.get(name, {}), name.partition("-")
    run, title = row.get(OURS), COMPARED.get(case.partition("-")[0])
    on_threads = results.get(case, {}).get(OURS)
    if kind == "growth" and len(row) == 2:
        atoms, seconds = list(map(int, row)), [each["seconds"] for each in row.values()]
        power = np.log(seconds[1] / seconds[0]) / np.log(atoms[1] / atoms[0])
        title = "An ISDF build for {:,} and for {:,} atoms".format(*atoms)
        yield [title, "{:.1f} s and {:.1f} s: N^{:.2f}".format(*seconds, power)]
    elif not run:
        return
    elif kind == "help":
        yield ["`daskisdf --help`", f"{run['seconds']:.2f} s"]
    elif kind == "build":
        result = f"{run['isdf']:.2f} s against {run['direct']:.2f} s: "
        result += f"{run['direct'] / run['isdf']:.1f} times as fast, "
        result += f"at rank {run['exchange']['rank']:g}, within {abs(run['error']):.0e} Ha/atom"
        yield [f"{title}: an ISDF build against a direct one", result]
    elif kind == "gil":
        result = f"{run['held'] / run['active']:.1%} of {run['active']:,} samples"
        yield [f"{title}: CPU time with the GIL held", result]
    elif kind == "workers":
        result = f"{run['seconds']:.1f} s"
        if on_threads:
            result += f" against {on_threads['seconds']:.1f} s on threads: "
            result += f"{run['seconds'] / on_threads['seconds']:.2f} times as long"
        yield [f"{title}: two worker processes", result]
    elif kind == "scheduler":
        scheduler, driver = run["scheduler_seconds"], run["driver_seconds"]
        result = f"{scheduler:.1f} s and {driver:.1f} s for {run['tasks']:,.0f} tasks"
        if on_threads:
            result += f"; the run on threads takes {on_threads['details']['cpu_seconds']:.1f} s"
        what = f"{title}, {'an iteration' if 'phases' in run else 'an SCF'}"
        where = f"{run['workers']} workers, of which {run['busy_workers']} take part"
        yield [f"{what} on {where}: CPU time of scheduler and driver", result]


def _model_check(name: str, results: Results) -> Iterator[Cells]:
    kind, _, case = name.partition("-")
    if kind == "model" and (run := results.get(name, {}).get(OURS)):
        for key, title in _CHECKED.items():
            both = run["predicted"][key], run[key]
            numbers = (f"{each:.{int(key != 'tasks')}f}" for each in both)
            yield [f"{COMPARED[case]}: {title}", *numbers, f"{both[0] / both[1]:.2f}"]


def _distance(run: Mapping[str, Any], other: Mapping[str, Any]) -> tuple[float, float]:
    """pw.x subtracts the mean force, so that is done for all."""
    forces = np.subtract(run["forces"], other["forces"])
    energy = abs(run["energy"] - other["energy"]) / len(forces)
    return energy, float(abs(forces - forces.mean(axis=0)).max())


def _over(run: Mapping[str, Any]) -> str:
    return "" if run["finished"] else "over "
