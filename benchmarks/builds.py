"""One exchange build, apart from any SCF: ISDF against exact, and its growth with the cell."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.supercell import Supercell
from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.exchange.exchange import Exchange
from daskisdf.parallel.algebra import overlap
from daskisdf.parallel.execution import evaluate, one_blas_thread
from daskisdf.progress import Timer

_POINTS = "interpolation points"


def against_exact(repeat: int) -> dict[str, Any]:
    """A build late in an SCF, when the rank and the points are settled; both on the same grid."""
    cell = Supercell.of(repeat)
    with one_blas_thread():
        channel, fitted = cell.channel(cell.orbitals()), cell.exchange(Timer(), exchange="isdf")
        _settle(fitted, channel)
        isdf_seconds, isdf_energy = _timed_build(fitted, channel)
        correction, report = fitted.finish()
        exact = cell.exchange(Timer(), exchange="exact", exchange_cutoff=report["cutoff"])
        exact_seconds, exact_energy = _timed_build(exact, channel)
    assert exact.finish()[1]["grid"] == report["grid"]
    error = (isdf_energy + correction - exact_energy) / len(cell.structure)
    return {"isdf": isdf_seconds, "exact": exact_seconds, "error": error, "exchange": report}


def growth(repeats: Sequence[int] = (2, 3, 4)) -> dict[str, Any]:
    """Seconds by phase of a first build, with the rank and cutoff chosen for the smallest cell."""
    atoms, phases, reports, fixed = [], [], [], {}
    for repeat in repeats:
        cell, timer = Supercell.of(repeat), Timer()
        with one_blas_thread():
            channel = cell.channel(cell.orbitals())
            if not fixed:
                automatic = cell.exchange(Timer(), exchange="isdf")
                _settle(automatic, channel)
                chosen = automatic.finish()[1]
                # A given rank alone would turn from the global fit to local ones on the way.
                fixed = {"rank": chosen["rank"], "exchange_cutoff": chosen["cutoff"]}
                fixed["fit"] = "local"
            exchange = cell.exchange(timer, exchange="isdf", **fixed)
            exchange.build([channel])
            phases.append(dict(timer.seconds))
            reports.append(exchange.finish()[1])
        atoms.append(len(cell.structure))
    seconds = {
        "K-means": [each[_POINTS] for each in phases],
        "fit": [each["fit"] for each in phases if "fit" in each],
        "build": [sum(each.values()) - each[_POINTS] for each in phases],
    }
    seconds = {name: times for name, times in seconds.items() if times}
    powers = {name: _power(atoms, times) for name, times in seconds.items()}
    return {"atoms": atoms, "seconds": seconds, "powers": powers, "exchange": reports}


def _settle(exchange: Exchange, channel: Orbitals) -> None:
    while not exchange.build([channel]).settled:
        pass


def _timed_build(exchange: Exchange, channel: Orbitals) -> tuple[float, float]:
    start = time.perf_counter()
    (applied,) = exchange.build([channel]).applied
    seconds = time.perf_counter() - start
    diagonal = evaluate(overlap(channel.coefficients, applied)).diagonal()
    return seconds, float(channel.electrons @ diagonal / 2)


def _power(sizes: Sequence[int], seconds: Sequence[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(seconds), 1)[0])
