"""One SCF iteration of a hybrid, as a fixed amount of work: to be timed, or only to be counted."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import psutil

from benchmarks.process import own_peak
from benchmarks.supercell import Supercell
from daskisdf.basis.wavefunctions import Orbitals, density_of
from daskisdf.cluster import connect
from daskisdf.hamiltonian.terms.kinetic import Kinetic
from daskisdf.hamiltonian.terms.projectors import NonlocalPseudopotential
from daskisdf.isdf.clustering import spread_sample
from daskisdf.parallel.execution import evaluate_together, one_blas_thread, share
from daskisdf.progress import Timer
from daskisdf.scf import outer
from daskisdf.scf.davidson import Goal, solve

# About what the automatic choices come to in silicon at 10 Ha.
_CHOICES = {"exchange": "isdf", "fit": "local", "rank": 13.0, "exchange_cutoff": 10.0}
# H times the orbitals, and then one Davidson step for all of them.
_GOAL = Goal(reduction=0, least=0, most=0, steps=1)


def iterate(cell: Supercell, channel: Orbitals) -> dict[str, float]:
    """An exchange build at given points, its compression, the eigensolver, and the density."""
    timer, basis, slot = Timer(), cell.model.basis, channel.slot
    exchange = cell.exchange(timer, {"points": _points(cell), "placed_error": np.inf}, **_CHOICES)
    applied = exchange.build([channel]).applied
    with timer("compression"):
        (fixed,) = outer.next_operators([channel], applied, None)
    with timer("eigensolver"):
        for term in Kinetic(), NonlocalPseudopotential(basis, cell.structure, cell.model.pseudos):
            fixed += term.operator(slot, True)
        # The values of the potential do not change the work.
        full = fixed.with_potential(share("potential", np.zeros(basis.density.points)))
        (found,) = evaluate_together([solve(full, channel.coefficients, channel.electrons, _GOAL)])
    with timer("density"):
        density_of(basis, [replace(channel, orbitals=found.orbitals)])
    return timer.seconds


def timed(repeat: int, workers: int | None) -> dict[str, Any]:
    """On worker processes that have started already, or on threads."""
    orbitals = Supercell.of(repeat).orbitals()
    with connect(workers=workers) as client, one_blas_thread():
        # A first iteration in a small cell makes the workers import the package.
        small = Supercell.of(1)
        iterate(small, small.channel(small.orbitals()))
        cell = Supercell.of(repeat)
        with _watching(client) as seen:
            channel, start = cell.channel(orbitals), time.perf_counter()
            phases = iterate(cell, channel)
            seconds = time.perf_counter() - start
        return {"seconds": seconds, "phases": phases, **seen}


@contextmanager
def _watching(client: Any) -> Iterator[dict[str, float]]:
    """What a cluster really does, to hold against the prediction."""
    seen: dict[str, float] = {}
    if client is None:
        yield seen
        return
    before = client.run(_counters)
    yield seen
    after = client.run(_counters)
    tasks, moved, cpu, _, _ = sum(after[worker] - before[worker] for worker in after)
    peak = max(after[worker][4] - before[worker][3] for worker in after)
    seen |= {"tasks": tasks, "moved_bytes": moved, "core_seconds": cpu, "peak_bytes": peak}


def _counters(dask_worker: Any) -> np.ndarray:
    done = dask_worker.state.executed_count, dask_worker.transfer_outgoing_bytes_total
    memory = psutil.Process().memory_info().rss, own_peak(os.getpid())
    return np.array([*done, time.process_time(), *memory])


def _points(cell: Supercell) -> np.ndarray:
    """Evenly spread. K-means runs once in an SCF, and is no part of an iteration."""
    grid = cell.exchange(Timer()).interaction(_CHOICES["exchange_cutoff"]).pairs
    count = round(_CHOICES["rank"] * cell.model.sizes.bands)
    return np.sort(spread_sample(np.ones(grid.points), grid.shape, count, np.random.default_rng(0)))
