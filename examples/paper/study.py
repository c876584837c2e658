"""What the scripts share: the command line, the cluster, and results that survive a stop."""

import argparse
import json
import logging
import sys
import time
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from daskisdf import ConvergenceError, InputError
from daskisdf.cluster import connect

# The paper fits with all points at once, and its energy has no probe correction.
PLAIN_ISDF = {"exchange": "isdf", "fit": "global", "probes": 0}
METHODS: dict[str, dict[str, Any]] = {
    "exact": {"exchange": "exact"},
    **{name: PLAIN_ISDF | {"weight": name} for name in ("SM", "SSM", "SCM", "SQM", "PSM")},
    "QRCP": PLAIN_ISDF | {"points": "qrcp"},
}
# The paper's pseudopotentials, which were made for LDA. They widen silicon's gap by 0.1 eV.
HGH = {"pseudopotentials": "GTH-PADE"}
COLORS = dict(zip(METHODS, ("black", "C1", "C3", "C4", "C9", "C0", "C2"), strict=True))

Data = dict[str, Any]


@dataclass(frozen=True)
class Study:
    """One size of one script. Finished work is kept under `folder`, and not done again."""

    folder: Path
    options: argparse.Namespace

    @property
    def pseudopotentials(self) -> Data:
        """As settings: the paper's at its size, and else our default."""
        return HGH if self.folder.name == "paper" else {}

    def path(self, name: str) -> Path:
        path = self.folder / "work" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def once(self, name: str, inputs: Any, compute: Callable[[], Data]) -> Data:
        """What `compute` gives, or gave in an earlier run with the same `inputs`."""
        path, inputs = self.path(f"{name}.json"), _plain(inputs)
        if path.exists() and (kept := json.loads(path.read_text()))["inputs"] == inputs:
            return kept["result"]
        started = time.process_time()
        result = _plain(compute())
        tell(f"{name}: {time.process_time() - started:.1f} s of CPU in this process")
        _write(path, {"inputs": inputs, "result": result})
        return result

    def chosen(self, cases: Mapping[str, Any]) -> dict[str, Any]:
        names = self.options.only or list(cases)
        if unknown := set(names) - set(cases):
            raise InputError(f"This size has no {min(unknown)}. It has {', '.join(cases)}.")
        return {name: cases[name] for name in names}


FLAGS: dict[str, dict[str, Any]] = {
    "only": {"nargs": "+", "metavar": "CASE", "help": "run only these cases of the size"},
    "rows": {"nargs": "+", "metavar": "ROW", "help": "only these: ranks, defaults, complex"},
    "water": {"type": Path, "metavar": "FILE", "help": "a liquid, in place of the built one"},
    "ranks": {"nargs": "+", "type": int, "metavar": "T", "help": "in place of the size's"},
    "steps": {"type": int, "help": "the length of each trajectory; a finished one is extended"},
    "pseudopotentials": {"metavar": "FOLDER", "help": "or a family, in place of the size's"},
    "pseudopotential": {"type": Path, "required": True, "help": "Si_ONCV_PBE-1.2.upf of SG15"},
}


def run(
    script: str,
    sizes: Mapping[str, Any],
    measure: Callable[[Study, Any], Data],
    draw: Callable[[Figure, Data], None],
    flags: Sequence[str] = (),
) -> None:
    """Measure the size that the command line names, and write its data and its plot."""
    parser = argparse.ArgumentParser(description=sys.modules[measure.__module__].__doc__)
    parser.add_argument("--size", choices=list(sizes), default="small", help="default: small")
    parser.add_argument("--output", type=Path, default=Path("paper-results"), metavar="FOLDER")
    for flag in flags:
        parser.add_argument(f"--{flag}", **FLAGS[flag])
    parser.add_argument("--workers", type=int, help="start this many local processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    parser.add_argument("--cluster", metavar="FILE", help="start workers in a batch queue")
    options = parser.parse_args()
    logging.basicConfig(format="Warning: %(message)s")
    study = Study(options.output.resolve() / options.size, options)
    try:
        cluster = options.cluster and tomllib.loads(Path(options.cluster).read_text())
        place = {"scheduler": options.scheduler, "workers": options.workers, "cluster": cluster}
        with connect(**place, report=tell):
            data = _plain(measure(study, sizes[options.size]))
    except (InputError, OSError, tomllib.TOMLDecodeError) as error:
        parser.exit(2, f"{error}\n")
    except ConvergenceError as error:
        parser.exit(3, f"{error}\n")
    stem = study.folder / Path(script).stem
    _write(stem.with_suffix(".json"), data)
    figure = Figure(layout="constrained")
    draw(figure, data)
    figure.savefig(stem.with_suffix(".png"), dpi=100)
    tell(f"Wrote {stem}.json and {stem}.png")


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def show(title: str, rows: Mapping[str, Mapping[str, Any]]) -> None:
    """Print the single numbers of `rows` as a Markdown table."""
    columns = {key: 0 for row in rows.values() for key in row if isinstance(row[key], int | float)}
    print(f"\n| {title} | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(_text(row.get(key)) for key in columns)} |")


def _text(number: float | None) -> str:
    if number is None:
        return ""
    return f"{number:.2e}" if 0 < abs(number) < 0.02 else f"{round(number, 5):.10g}"


def _plain(data: Any) -> Any:
    return json.loads(json.dumps(data, default=lambda array: array.tolist()))


def _write(path: Path, data: Data) -> None:
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(data))
    partial.replace(path)
