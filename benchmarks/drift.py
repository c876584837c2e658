"""The drift of the conserved energy at 300 K, with ISDF and with direct exchange.

    python benchmarks/drift.py si64-isdf water8-direct ...

Each run keeps a store in --output, and goes on from it if it was stopped.
"""

import argparse
from pathlib import Path

from daskisdf import jobs, open_run, read_structure
from daskisdf.analysis import energy_drift
from daskisdf.jobs.parameters import MdParameters, ResumeParameters
from daskisdf.settings import Settings

REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "reference"
SILICON = ("si64-hse06", {"ecut": "10 Ha"}, {"timestep": "2 fs", "steps": 100})
WATER = (
    "water8-hse06-d2",
    {"ecut": "30 Ha", "dispersion": "D2"},
    {"timestep": "0.5 fs", "steps": 400},
)
RUNS = {
    "si64-isdf": (SILICON, {"exchange": "isdf"}, {}),
    "si64-direct": (SILICON, {"exchange": "direct"}, {}),
    "si64-mts": (SILICON, {}, {"mts": 6, "steps": 150}),
    "water8-isdf": (WATER, {"exchange": "isdf"}, {}),
    "water8-direct": (WATER, {"exchange": "direct"}, {}),
}


def run(name: str, store: Path, steps: int | None) -> None:
    (case, settings, parameters), more_settings, more_parameters = RUNS[name]
    length = {"steps": steps or (parameters | more_parameters)["steps"]}
    if store.exists():
        jobs.resume(store, ResumeParameters.parse(length))
        return
    start = {"temperature": 300, "store": str(store)}
    jobs.run_md(
        read_structure(REFERENCE / case / "structure.extxyz"),
        Settings.parse(settings | more_settings),
        MdParameters.parse(parameters | more_parameters | start | length),
    )


def row(name: str, store: Path) -> str:
    frames = open_run(store)
    drift = energy_drift(frames)
    builds = float(frames["exchange_builds"][1:].mean())
    return (
        f"| {name} | {frames.sizes['step'] - 1} "
        f"| {float(drift['slope']):.1e} ± {float(drift['slope_error']):.0e} "
        f"| {float(drift['fluctuation']):.1e} | {builds:.2f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", choices=RUNS)
    parser.add_argument("--output", type=Path, default=Path("drift-runs"))
    parser.add_argument("--steps", type=int, help="in place of the run's own number")
    parser.add_argument("--report", action="store_true", help="only read the stores")
    options = parser.parse_args()
    options.output.mkdir(exist_ok=True)
    print("| Run | Steps | Slope, Ha/atom/ps | Fluctuation, Ha/atom | Builds a step |")
    for name in options.runs:
        store = options.output / f"{name}.zarr"
        if not options.report:
            run(name, store, options.steps)
        print(row(name, store), flush=True)


if __name__ == "__main__":
    main()
