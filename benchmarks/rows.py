"""The rows of the benchmark. Each yields its measurements by name as soon as they are made."""

import json
import multiprocessing
import statistics
import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from dask.system import CPU_COUNT

from benchmarks import espresso, ours
from benchmarks.cases import CASES
from benchmarks.process import Run, measure
from benchmarks.tuning import TUNED

OURS, THEIRS = "daskisdf", "pw.x"
FEMTOSECONDS, KELVIN = 2.0, 300.0
# Runs shorter than this are repeated, and the median is kept.
_SHORT_SECONDS = 8


@dataclass(frozen=True)
class Options:
    programs: tuple[str, ...]
    patience: float | None
    steps: int
    pw_steps: int
    mts: int


# A row is given what is saved of it, which grows as it yields.
Measurements = Iterator[tuple[str, dict[str, Any]]]
Row = Callable[[Options, Mapping[str, Any]], Measurements]


def _scf(name: str, options: Options, saved: Mapping[str, Any]) -> Measurements:
    case = CASES[name]
    if OURS in options.programs:
        yield OURS, _median(partial(ours.scf, case))
    if THEIRS in options.programs:
        limit = None
        if options.patience and OURS in saved:
            limit = options.patience * saved[OURS]["seconds"]
        run = partial(espresso.run, case, TUNED[name], ranks=CPU_COUNT, limit=limit)
        yield THEIRS, _median(run)


def _dynamics(options: Options, saved: Mapping[str, Any]) -> Measurements:
    if OURS in options.programs:
        yield OURS, _our_dynamics(options.steps, mts=1)
    if THEIRS in options.programs:
        keywords = {**TUNED["md"], **espresso.dynamics(options.pw_steps, FEMTOSECONDS, KELVIN)}
        yield THEIRS, _in_folder(partial(espresso.run, CASES["si64"], keywords, ranks=CPU_COUNT))


def _multiple_time_steps(options: Options, saved: Mapping[str, Any]) -> Measurements:
    if OURS in options.programs:
        yield OURS, _our_dynamics(options.steps + -options.steps % options.mts, options.mts)


def _our_dynamics(steps: int, mts: int) -> dict[str, Any]:
    return _in_folder(
        lambda folder: ours.dynamics(CASES["si64"], folder, steps, FEMTOSECONDS, KELVIN, mts)
    )


def _help(options: Options, saved: Mapping[str, Any]) -> Measurements:
    def run(folder: Path) -> Run:
        ended = measure([*ours.COMMAND, "--help"], folder)
        return Run(ended.seconds, ended.peak_bytes)

    yield OURS, _median(run)


def _workers_scf(name: str, options: Options, saved: Mapping[str, Any]) -> Measurements:
    for where, flags in ("threads", ""), ("2", "--workers 2"), ("1", "--workers 1"):
        yield where, _in_folder(partial(ours.scf, CASES[name], flags=flags.split()))


def _workers_iteration(repeat: int, options: Options, saved: Mapping[str, Any]) -> Measurements:
    for where, workers in ("threads", None), ("2", 2), ("1", 1):
        yield where, _apart("benchmarks.iteration:timed", repeat, workers)
    yield "predicted", _apart("benchmarks.scaling:on_this_machine", repeat, 2)


def _call(function: str, *arguments: Any) -> Row:
    def row(options: Options, saved: Mapping[str, Any]) -> Measurements:
        yield OURS, _apart(function, *arguments)

    return row


def _apart(function: str, *arguments: Any) -> dict[str, Any]:
    """In a process of its own, so that no row inherits the memory or the caches of another."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return json.loads(pool.submit(_as_json, function, *arguments).result())


def _as_json(function: str, *arguments: Any) -> str:
    return json.dumps(resolve_name(function)(*arguments), default=lambda value: value.tolist())


def _in_folder(run: Callable[[Path], Run]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="benchmark-") as folder:
        return asdict(run(Path(folder)))


def _median(run: Callable[[Path], Run]) -> dict[str, Any]:
    runs = [_in_folder(run)]
    if runs[0]["seconds"] < _SHORT_SECONDS:
        runs += [_in_folder(run), _in_folder(run)]
    return runs[0] | {"seconds": statistics.median(each["seconds"] for each in runs)}


# From quick to slow, so that a sitting that is cut short has the most rows.
ROWS: dict[str, Row] = {
    "help": _help,
    "si8": partial(_scf, "si8"),
    "build-si64": _call("benchmarks.builds:against_exact", 2),
    "si2-mesh-symmetric": partial(_scf, "si2-mesh-symmetric"),
    "si2-mesh": partial(_scf, "si2-mesh"),
    "phases": _call("benchmarks.phases:profile", "si64"),
    "si64": partial(_scf, "si64"),
    "build-si216": _call("benchmarks.builds:against_exact", 3),
    "workers-si64": partial(_workers_scf, "si64"),
    "workers-si216": partial(_workers_iteration, 3),
    "growth": _call("benchmarks.builds:growth"),
    "si64-complex": partial(_scf, "si64-complex"),
    "md-mts": _multiple_time_steps,
    "md": _dynamics,
    "water32": partial(_scf, "water32"),
    "workers-si216-scf": partial(_workers_scf, "si216"),
    "si216": partial(_scf, "si216"),
}
