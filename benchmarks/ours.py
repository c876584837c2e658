"""Running a case with the `daskisdf` command."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.process import Ended, Run, measure
from daskisdf.units import BOHR, HARTREE

COMMAND = [sys.executable, "-m", "daskisdf"]


def scf(case: Case, folder: Path, flags: Sequence[str] = ()) -> Run:
    ended, printed = _job("scf", case, folder, flags)
    names = ("iterations", "exchange_builds", "exchange", "seconds", "memory_bytes")
    details = {name: printed.get(name) for name in names} | {"cpu_seconds": ended.cpu_seconds}
    forces = np.array(printed["forces_eV_per_A"]) * BOHR / HARTREE
    energy = printed["free_energy_eV"] / HARTREE
    return Run(ended.seconds, ended.peak_bytes, True, energy, forces.tolist(), details)


def dynamics(case: Case, folder: Path, steps: int, warm_up: int, flags: Sequence[str]) -> Run:
    """The mean of those `steps` that follow the first `warm_up`, with frames and checkpoints."""
    ended, printed = _job("md", case, folder, [*flags, f"--steps={steps}", "--store=run.zarr"])
    titles, *lines = ended.stderr[ended.stderr.index("time/fs") :].splitlines()
    rows = [row for row in map(str.split, lines) if row and row[0].isdigit()]
    if len(rows) != steps + 1 or not titles.endswith("wall/s"):
        raise RuntimeError(f"The lines of the steps are not as expected:\n{ended.stderr[-1500:]}")
    clock = [float(row[-1]) for row in rows]
    details = {
        "steps": steps,
        "atoms": printed["natoms"],
        "step_seconds": np.diff(clock).round(1).tolist(),
        "conserved": [float(row[3]) / HARTREE for row in rows if row[3] != "-"],
        "exchange": printed.get("exchange"),
        "seconds": printed["seconds"],
    }
    return Run((clock[-1] - clock[warm_up]) / (steps - warm_up), ended.peak_bytes, details=details)


def _job(job: str, case: Case, folder: Path, flags: Sequence[str]) -> tuple[Ended, dict]:
    case.atoms().write(folder / "structure.extxyz")
    ended = measure([*COMMAND, job, "structure.extxyz", *case.flags(), *flags, "--json"], folder)
    return ended, json.loads(ended.stdout)
