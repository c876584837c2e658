"""One exchange build, apart from any SCF: ISDF against direct, and its growth with the cell."""

import os
import time
from typing import Any

from benchmarks.process import own_peak
from benchmarks.supercell import Supercell
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.exchange.exchange import Exchange
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.progress import Timer
from daskisdf.scf.outer import exchange_energy


def against_direct(repeat: int) -> dict[str, Any]:
    """A build late in an SCF, when the rank and the points are settled; both on the same grid."""
    cell = Supercell.of(repeat)
    with one_blas_thread():
        psi, fitted = cell.wavefunctions(cell.coefficients()), cell.exchange(Timer(), "isdf")
        while not fitted.build(psi).settled:
            pass
        isdf_seconds, isdf_energy = _timed_build(fitted, psi)
        correction, report = fitted.finish()
        direct = cell.exchange(Timer(), "exact", exchange_cutoff=report["cutoff"])
        direct_seconds, direct_energy = _timed_build(direct, psi)
    assert direct.finish()[1]["grid"] == report["grid"]
    error = (isdf_energy + correction - direct_energy) / len(cell.structure)
    return {"isdf": isdf_seconds, "direct": direct_seconds, "error": error, "exchange": report}


def at_given_rank(repeat: int) -> dict[str, Any]:
    """A build that is not the last of its SCF. Its `seconds` leave out K-means."""
    cell, timer = Supercell.of(repeat), Timer()
    with one_blas_thread():
        psi = cell.wavefunctions(cell.coefficients())
        cell.local_isdf(timer).build(psi, may_be_last=False)
    seconds = sum(timer.seconds.values()) - timer.seconds["interpolation points"]
    return {"seconds": seconds, "phases": timer.seconds, "peak_bytes": own_peak(os.getpid())}


def _timed_build(exchange: Exchange, psi: Wavefunctions) -> tuple[float, float]:
    start = time.perf_counter()
    k_psi = exchange.build(psi).k_psi
    return time.perf_counter() - start, exchange_energy(psi, k_psi)
