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
# The first steps of dynamics have too few earlier ones to extrapolate from, and are not timed.
WARM_UP, _WARM_UP_WITH_MTS = 6, 12
# Runs shorter than this are repeated, and the median is kept.
_SHORT_SECONDS = 60


@dataclass(frozen=True)
class Options:
    programs: tuple[str, ...]
    patience: float | None
    steps: int
    pw_steps: int
    mts: int
    results: Mapping[str, Any]


# A row is given what is saved of it, which grows as it yields.
Measurements = Iterator[tuple[str, dict[str, Any]]]
Row = Callable[[Options, Mapping[str, Any]], Measurements]


def _scf(name: str, options: Options, saved: Mapping[str, Any]) -> Measurements:
    case = CASES[name]
    if OURS in options.programs:
        yield OURS, _median(partial(ours.scf, case))
    if THEIRS in options.programs and name in TUNED:
        limit = None
        if options.patience and OURS in saved:
            limit = options.patience * saved[OURS]["seconds"]
        run = partial(espresso.run, case, TUNED[name], ranks=CPU_COUNT, limit=limit)
        yield THEIRS, _median(run)


def _dynamics(options: Options, saved: Mapping[str, Any]) -> Measurements:
    if OURS in options.programs:
        yield OURS, _our_dynamics(options.steps, WARM_UP)
    if THEIRS in options.programs:
        keywords = {**TUNED["md"], **espresso.dynamics(options.pw_steps, FEMTOSECONDS, KELVIN)}
        yield THEIRS, _in_folder(partial(espresso.run, CASES["si64"], keywords, ranks=CPU_COUNT))


def _multiple_time_steps(options: Options, saved: Mapping[str, Any]) -> Measurements:
    if OURS in options.programs:
        warm_up, timed = (x + -x % options.mts for x in (_WARM_UP_WITH_MTS, options.steps))
        run = _our_dynamics(warm_up + timed, warm_up, f"--mts={options.mts}")
        yield OURS, run | {"mts": options.mts}


def _our_dynamics(steps: int, warm_up: int, *more: str) -> dict[str, Any]:
    flags = [f"--timestep={FEMTOSECONDS}", f"--temperature={KELVIN}", *more]
    return _in_folder(lambda folder: ours.dynamics(CASES["si64"], folder, steps, warm_up, flags))


def _methods(name: str, options: Options, saved: Mapping[str, Any]) -> Measurements:
    """The row `name` with each method of exchange, but for the one that its saved run took."""
    for method in "isdf", "direct":
        if default_run(name, method, options.results):
            continue
        flag = f"--exchange={method}"
        if name == "md":
            yield method, _our_dynamics(options.steps, WARM_UP, flag)
        else:
            yield method, _median(partial(ours.scf, CASES[name], flags=[flag]))


def default_run(name: str, method: str, results: Mapping[str, Any]) -> dict[str, Any] | None:
    """Our saved run of the row `name`, if the defaults chose `method` in it."""
    run = results.get(name, {}).get(OURS)
    if run and (run["details"]["exchange"]["method"] == "isdf") == (method == "isdf"):
        return run
    return None


def _help(options: Options, saved: Mapping[str, Any]) -> Measurements:
    def run(folder: Path) -> Run:
        ended = measure([*ours.COMMAND, "--help"], folder)
        return Run(ended.seconds, ended.peak_bytes)

    yield OURS, _median(run)


def _workers_scf(name: str, options: Options, saved: Mapping[str, Any]) -> Measurements:
    """Two workers. The run on threads is that of the row `name`."""
    yield OURS, _in_folder(partial(ours.scf, CASES[name], flags=["--workers=2"]))


def _growth(options: Options, saved: Mapping[str, Any]) -> Measurements:
    for repeat in 3, 5:
        yield str(8 * repeat**3), _apart("benchmarks.builds:at_given_rank", repeat)


def _call(function: str, *arguments: Any, **keywords: Any) -> Row:
    def row(options: Options, saved: Mapping[str, Any]) -> Measurements:
        yield OURS, _apart(function, *arguments, **keywords)

    return row


def _apart(function: str, *arguments: Any, **keywords: Any) -> dict[str, Any]:
    """In a process of its own, so that no row inherits the memory or the caches of another."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return json.loads(pool.submit(_as_json, function, arguments, keywords).result())


def _as_json(function: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> str:
    found = resolve_name(function)(*arguments, **keywords)
    return json.dumps(found, default=lambda value: value.tolist())


def _in_folder(run: Callable[[Path], Run]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="benchmark-") as folder:
        return asdict(run(Path(folder)))


def _median(run: Callable[[Path], Run]) -> dict[str, Any]:
    runs = [_in_folder(run)]
    if runs[0]["seconds"] < _SHORT_SECONDS:
        runs += [_in_folder(run), _in_folder(run)]
    return runs[0] | {"seconds": statistics.median(each["seconds"] for each in runs)}


# About from quick to slow, so that a sitting that is cut short has the most rows.
ROWS: dict[str, Row] = {
    "help": _help,
    "si8": partial(_scf, "si8"),
    "build-si64": _call("benchmarks.builds:against_direct", 2),
    "si2-mesh-symmetric": partial(_scf, "si2-mesh-symmetric"),
    "si2-mesh": partial(_scf, "si2-mesh"),
    "phases": _call("benchmarks.phases:profile", "si64"),
    "gil-si64": _call("benchmarks.overhead:gil_share", "si64"),
    "alloy": partial(_scf, "alloy"),
    "si64": partial(_scf, "si64"),
    "methods-si64": partial(_methods, "si64"),
    "workers-si64": partial(_workers_scf, "si64"),
    "scheduler-si64": _call("benchmarks.overhead:scf_on_workers", "si64", 16),
    "model-si64": _call("benchmarks.strong_scaling:compared", 64, workers=2),
    "model-si216": _call("benchmarks.strong_scaling:compared", 216, workers=2),
    "scheduler-si216-8": _call("benchmarks.iteration:timed", 3, parts=8, workers=8),
    "scheduler-si216-32": _call("benchmarks.iteration:timed", 3, parts=32, workers=32),
    "build-si216": _call("benchmarks.builds:against_direct", 3),
    "gil-si216": _call("benchmarks.overhead:gil_share", "si216"),
    "si64-complex": partial(_scf, "si64-complex"),
    "md-mts": _multiple_time_steps,
    "md": _dynamics,
    "methods-md": partial(_methods, "md"),
    "growth": _growth,
    "water32": partial(_scf, "water32"),
    "methods-water32": partial(_methods, "water32"),
    "si216": partial(_scf, "si216"),
    "methods-si216": partial(_methods, "si216"),
    "workers-si216": partial(_workers_scf, "si216"),
    "si512": partial(_scf, "si512"),
    "si800": partial(_scf, "si800"),
}
