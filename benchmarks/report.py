"""The saved measurements as Markdown tables, between the marks in docs/performance.md."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from benchmarks.markdown import DOCS, Cells, fill, line, table
from benchmarks.references import reference
from benchmarks.rows import OURS, THEIRS

Results = Mapping[str, Mapping[str, Any]]

# Each case against pw.x: its title, and how many times as fast we aim to be.
COMPARED = {
    "si8": ("Si8", None),
    "si64": ("Si64", 2),
    "si64-complex": ("Si64, complex orbitals", 2.5),
    "si216": ("Si216", 3),
    "water32": ("32 H2O", 2),
    "md": ("Si64, a step of dynamics", 3),
    "md-mts": ("Si64, a step with --mts", 8),
    "si2-mesh": ("Si2, 4x4x4, displaced", 5),
    "si2-mesh-symmetric": ("Si2, 4x4x4, symmetric", None),
}
_PROMISE = (1e-5, 1.5e-4)
_SMALL_CASE_SECONDS, _HELP_SECONDS, _SI216_BYTES = 3, 0.5, 8e9
_BUILDS = {"build-si64": ("Si64", 2), "build-si216": ("Si216", 6)}
_POWERS = {"K-means": 1.3, "fit": 2.2, "build": None}
_WORKERS = {
    "workers-si64": "Si64, whole process",
    "workers-si216": "Si216, one iteration",
    "workers-si216-scf": "Si216, whole process",
}
_CHECKED = {
    "tasks": ("Tasks", 1, 0),
    "moved_bytes": ("Moved, GB", 1e9, 2),
    "peak_bytes": ("Peak for a worker, GB", 1e9, 2),
    "core_seconds": ("Core-seconds of the workers", 1, 1),
    "seconds": ("Time, s", 1, 1),
}
_OVER_ONE, _OVER_THREADS = 1.5, 1.3


def machine() -> str:
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{CPU_COUNT} cores of {found[1] if found else 'an unnamed processor'}"


def write(results: Results) -> None:
    from benchmarks.plot import plot

    fill(DOCS / "performance.md", tables(results))
    checked = _model_check(results.get("workers-si216", {}))
    fill(
        DOCS / "scaling.md", {"check": table("Si216, two workers | Predicted | Measured", checked)}
    )
    pairs = {title: pair(name, results) for name, (title, _) in COMPARED.items()}
    plot({title: both for title, both in pairs.items() if all(both)}, DOCS / "images" / "speed.png")


def tables(results: Results) -> dict[str, str]:
    parts = [part for row in results.values() for part in row.values()]
    where = sorted({f"{part['machine']} ({part['date']})" for part in parts})
    phases = results.get("phases", {}).get(OURS, {})
    return {
        "machine": f"Measured on {'; '.join(where)}." if where else "",
        "speed": table(
            "Case | daskisdf, s | pw.x, s | Times as fast | Aim | daskisdf, GB | pw.x, GB",
            (cells for name in COMPARED for cells in _speed(name, results)),
        ),
        "errors": table(
            "Case | Program | Energy, Ha/atom | Largest force, Ha/bohr | Against",
            (cells for name in COMPARED for cells in _errors(name, results)),
        ),
        "memory": table("Case | Predicted, GB | Measured, GB | Ratio", _memory(results)),
        "parts": table(
            "Measurement | Result | Aim",
            (cells for name in sorted(results) for cells in _part(name, results)),
        ),
        "phases": phases.get("table", "Not measured yet."),
    }


def lines_of(name: str, results: Results) -> list[str]:
    both = [*_speed(name, results), *_errors(name, results)] if name in COMPARED else []
    return [line(cells) for cells in both or _part(name, results)]


def pair(name: str, results: Results) -> tuple[Any, Any]:
    theirs = results.get("md" if name == "md-mts" else name, {}).get(THEIRS)
    return results.get(name, {}).get(OURS), theirs


def _speed(name: str, results: Results) -> Iterator[Cells]:
    (title, wanted), (ours, theirs) = COMPARED[name], pair(name, results)
    if not results.get(name):
        return
    ratio, aim = "", f"{wanted or ''}"
    if name == "md-mts":
        title += f" {ours['details']['mts']}"
    if ours and theirs:
        times = theirs["seconds"] / ours["seconds"]
        ratio = f"{_over(theirs)}{times:.1f}"
        if name == "si8":
            slower = ours["seconds"] - theirs["seconds"]
            aim = _verdict(f"at most {_SMALL_CASE_SECONDS} s more", slower <= _SMALL_CASE_SECONDS)
        elif wanted and (theirs["finished"] or times >= wanted):
            aim = _verdict(aim, times >= wanted)
    if name == "si216" and ours:
        aim += _verdict(f"; under {_SI216_BYTES / 1e9:g} GB", ours["peak_bytes"] < _SI216_BYTES)
    seconds = [f"{_over(run)}{run['seconds']:.1f}" if run else "not run" for run in (ours, theirs)]
    memory = [f"{_over(run)}{run['peak_bytes'] / 1e9:.2f}" if run else "" for run in (ours, theirs)]
    yield [title, *seconds, ratio, aim, *memory]


def _errors(name: str, results: Results) -> Iterator[Cells]:
    title, runs = COMPARED[name][0], results.get(name, {})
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
    for name, (title, _) in COMPARED.items():
        run = results.get(name, {}).get(OURS)
        if run and (predicted := run["details"].get("memory_bytes")):
            sizes = predicted / 1e9, run["peak_bytes"] / 1e9, predicted / run["peak_bytes"]
            yield [title, *(f"{each:.2f}" for each in sizes)]


def _part(name: str, results: Results) -> Iterator[Cells]:
    row = results.get(name, {})
    run = row.get(OURS)
    if name == "help" and run:
        aim = _verdict(f"under {_HELP_SECONDS} s", run["seconds"] < _HELP_SECONDS)
        yield ["`daskisdf --help`", f"{run['seconds']:.2f} s", aim]
    elif name in _BUILDS and run:
        (title, wanted), times = _BUILDS[name], run["exact"] / run["isdf"]
        result = f"{run['isdf']:.2f} s against {run['exact']:.2f} s: {times:.1f} times as fast, "
        result += f"at rank {run['exchange']['rank']:g}, within {abs(run['error']):.0e} Ha/atom"
        yield [f"{title}: ISDF against exact build", result, _verdict(wanted, times >= wanted)]
    elif name == "growth" and run:
        for phase, power in run["powers"].items():
            seconds, wanted = ", ".join(f"{s:.2f}" for s in run["seconds"][phase]), _POWERS[phase]
            aim = _verdict(f"N^{wanted}", power <= wanted) if wanted else ""
            title = f"Time of the {phase} for {', '.join(map(str, run['atoms']))} atoms"
            yield [title, f"{seconds} s: N^{power:.2f}", aim]
    elif name in _WORKERS and row.keys() >= {"1", "2", "threads"}:
        one, two, threads = (row[where]["seconds"] for where in ("1", "2", "threads"))
        yield [
            f"{_WORKERS[name]}: two worker processes against one",
            f"{two:.1f} s against {one:.1f} s: {one / two:.2f} times as fast",
            _verdict(_OVER_ONE, one / two >= _OVER_ONE),
        ]
        yield [
            f"{_WORKERS[name]}: two worker processes against threads",
            f"{two:.1f} s against {threads:.1f} s: {two / threads:.2f} times as long",
            _verdict(f"at most {_OVER_THREADS}", two / threads <= _OVER_THREADS),
        ]


def _model_check(row: Mapping[str, Any]) -> Iterator[Cells]:
    if row.keys() >= {"predicted", "2"}:
        predicted = row["predicted"] | {"seconds": sum(row["predicted"]["seconds"].values())}
        for name, (title, unit, digits) in _CHECKED.items():
            yield [title, *(f"{each[name] / unit:.{digits}f}" for each in (predicted, row["2"]))]


def _distance(run: Mapping[str, Any], other: Mapping[str, Any]) -> tuple[float, float]:
    """pw.x subtracts the mean force, so that is done for all."""
    forces = np.subtract(run["forces"], other["forces"])
    energy = abs(run["energy"] - other["energy"]) / len(forces)
    return energy, float(abs(forces - forces.mean(axis=0)).max())


def _over(run: Mapping[str, Any]) -> str:
    return "" if run["finished"] else "over "


def _verdict(aim: object, met: bool) -> str:
    return f"{aim}: {'met' if met else '**missed**'}"
