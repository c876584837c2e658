"""Predict one SCF iteration on clusters from its real graphs, and rewrite docs/scaling.md's tables.

python -m benchmarks.scaling [ATOMS [CORES ...]]
"""

import json
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import psutil

from benchmarks.cases import DATA
from benchmarks.dry_run import dry_run
from benchmarks.iteration import iterate
from benchmarks.markdown import DOCS, Cells, fill, table
from benchmarks.rates import measure_rates
from benchmarks.simulation import Cluster
from benchmarks.supercell import Supercell
from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.parallel.execution import evaluate, one_blas_thread
from daskisdf.parallel.graph import assemble

_SAVED = DATA / "scaling.json"
_ATOMS, _CORES = (1000, 2744), (16, 64, 256, 1024, 5504)
_THREADS, _BYTES_FOR_EACH_CORE = 16, 4e9
_PARTS = ("workers", "dense", "scheduler", "driver")


def predict(atoms: int, cluster: Cluster, rates: Mapping[str, float]) -> dict[str, Any]:
    with one_blas_thread(), dry_run(cluster, rates) as ledger:
        cell = Supercell.of(round(np.cbrt(atoms / 8)))
        ledger.start_clock()
        (slot,), bands = cell.model.basis.slots, cell.model.sizes.bands
        chunks = ((bands,), slot.rows)
        orbitals = evaluate(assemble("load", np.empty, [()] * len(slot.rows), chunks, np.float32))
        iterate(cell, Orbitals(slot, orbitals, np.ones(bands), np.zeros(bands)))
    names = ("tasks", "operations", "moved_bytes", "driver_bytes", "peak_bytes", "seconds")
    core_seconds = ledger.core_seconds.total()
    return {name: getattr(ledger, name) for name in names} | {"core_seconds": core_seconds}


def on_this_machine(repeat: int, workers: int) -> dict[str, Any]:
    """The prediction for local worker processes, to hold against their real run."""
    cluster = Cluster(workers, 1, psutil.virtual_memory().total / workers)
    return predict(8 * repeat**3, cluster, measure_rates())


def main(arguments: list[int]) -> None:
    saved = json.loads(_SAVED.read_text()) if _SAVED.exists() else {}
    rates = saved["rates"] = saved.get("rates") or measure_rates()
    for atoms in arguments[:1] or _ATOMS:
        for cores in arguments[1:] or _CORES:
            threads = min(cores, _THREADS)
            cluster = Cluster(cores // threads, threads, threads * _BYTES_FOR_EACH_CORE)
            found = saved.setdefault("predicted", {}).setdefault(str(atoms), {})
            found[str(cores)] = predict(atoms, cluster, rates)
            print(atoms, cores, found[str(cores)], flush=True)
            _SAVED.write_text(json.dumps(saved, indent=1, default=float) + "\n")
    titles = "Atoms | Cores | Tasks | TFLOP | Moved, GB | Peak for a worker, GB | Time, s | "
    titles += "Workers, s | Dense, s | Scheduler, s | Driver, s"
    fill(DOCS / "scaling.md", {"prediction": table(titles, _rows(saved["predicted"]))})


def _rows(predicted: Mapping[str, Mapping[str, Any]]) -> Iterator[Cells]:
    for atoms in sorted(predicted, key=int):
        for cores in sorted(predicted[atoms], key=int):
            found = predicted[atoms][cores]
            numbers = [int(atoms), int(cores), found["tasks"], found["operations"] / 1e12]
            numbers += [found["moved_bytes"] / 1e9, found["peak_bytes"] / 1e9]
            numbers += [sum(found["seconds"].values()), *(found["seconds"][p] for p in _PARTS)]
            yield [f"{each:,.{int(0 < each < 10)}f}" for each in numbers]


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]])
