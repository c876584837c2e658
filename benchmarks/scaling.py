"""Predict an SCF of silicon on clusters from its real graphs, and rewrite its tables.

python -m benchmarks.scaling [ATOMS WORKERS THREADS]
"""

import json
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from benchmarks.calibration import RATES
from benchmarks.cases import DATA
from benchmarks.dry_run import dry_run
from benchmarks.iteration import HybridIteration
from benchmarks.markdown import DOCS, README, Cells, fill, table
from benchmarks.simulation import Cluster
from benchmarks.supercell import Supercell, repeat_for
from daskisdf.parallel.execution import evaluate, one_blas_thread
from daskisdf.parallel.graph import assemble

_SAVED = DATA / "scaling.json"
# Atoms, workers, and threads of each.
_POINTS = [(216, 1, 64), (216, 4, 16), (1000, 1, 64), (1000, 4, 64), (1000, 8, 64), (1000, 32, 64)]
_POINTS += [(2744, 32, 64), (2744, 86, 64)]
# What a real SCF of 216 atoms takes.
_BUILDS, _ITERATIONS = 3, 22
_PARTS = ("kernels", "moves", "scheduler", "driver")


def predict(atoms: int, workers: int | None, threads: int) -> dict[str, Any]:
    """An iteration with a build. Without `workers`, as one worker whose tasks cost nothing."""
    rates = json.loads(RATES.read_text())
    costs = rates["dask"] if workers else dict.fromkeys(rates["dask"], 0.0)
    cluster = Cluster(workers or 1, threads, costs)
    with one_blas_thread(), dry_run(cluster, rates["kernels"]) as client:
        cell = Supercell.of(repeat_for(atoms))
        rows, bands = cell.setup.basis.orbitals[0].chunks, cell.setup.sizes.bands
        blocks = assemble("load", np.empty, [()] * len(rows), ((bands,), rows), np.float32)
        iteration, psi = HybridIteration(cell), cell.in_row_layout(evaluate(blocks))
        client.accounts()
        iteration.build(psi)
        build = client.accounts()
        iteration.minimize(psi)
        step = client.accounts()
    names = ("graphs", "tasks", "moved_bytes", "worker_seconds")
    return {name: getattr(build, name) + getattr(step, name) for name in names} | {
        "chunks": len(rows),
        "seconds": build.seconds.total() + step.seconds.total(),
        "scheduler_seconds": build.seconds["scheduler"] + step.seconds["scheduler"],
        "driver_seconds": build.seconds["driver"] + step.seconds["driver"],
        "build": dict(build.seconds),
        "step": dict(step.seconds),
    }


def main(arguments: list[int]) -> None:
    saved = json.loads(_SAVED.read_text()) if arguments and _SAVED.exists() else {}
    for point in [arguments] if arguments else _POINTS:
        name = " ".join(map(str, point))
        saved[name] = predict(*point)
        print(name, saved[name], flush=True)
        _SAVED.write_text(json.dumps(saved, indent=1) + "\n")
    titles = "Atoms | Workers x threads | Chunks | Tasks | Moved, GB | Kernels, s | Moves, s | "
    titles += "Scheduler, s | Driver, s | Iteration, s | SCF, s"
    costs = _costs(json.loads(RATES.read_text()))
    fill(DOCS / "scaling.md", {"prediction": table(titles, _rows(saved))})
    fill(README, {"costs": costs})


def _rows(saved: Mapping[str, Any]) -> Iterator[Cells]:
    for name in sorted(saved, key=lambda name: list(map(int, name.split()))):
        (atoms, workers, threads), found = name.split(), saved[name]
        build, step = Counter(found["build"]), Counter(found["step"])
        numbers = [found["moved_bytes"] / 1e9, *(build[part] + step[part] for part in _PARTS)]
        numbers += [found["seconds"], _BUILDS * build.total() + _ITERATIONS * step.total()]
        counts = [f"{int(atoms):,}", f"{workers} x {threads}"]
        counts += [f"{found[each]:,}" for each in ("chunks", "tasks")]
        yield [*counts, *(f"{each:,.{int(each < 10)}f}" for each in numbers)]


def _costs(rates: Mapping[str, Any]) -> str:
    costs = rates["dask"]
    rows = [[f"A task, on the {x}", f"{1e3 * costs[x]:.1f} ms"] for x in list(costs)[:3]]
    rows += [["A message between workers, at each end", f"{1e3 * costs['message']:.2f} ms"]]
    rows += [["A GB between workers, at each end", f"{1e9 * costs['byte']:.2f} s"]]
    return table(f"Measured on {rates['machine']} | CPU time", rows)


if __name__ == "__main__":
    if len(sys.argv) not in (1, 4):
        sys.exit(__doc__)
    main([int(word) for word in sys.argv[1:]])
