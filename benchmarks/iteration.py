"""One SCF iteration of a hybrid, as a fixed amount of work: to be timed, or only to be counted."""

import time
from typing import Any
from unittest.mock import patch

import dask
import numpy as np

from benchmarks.overhead import watching
from benchmarks.supercell import Supercell
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.cluster import connect
from daskisdf.hamiltonian.coarse import CoarseModel
from daskisdf.isdf.patches import Boxes
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.progress import Timer
from daskisdf.scf.eigensolver import Davidson
from daskisdf.scf.guess import atomic_density
from daskisdf.scf.minimizer import Minimizer
from daskisdf.scf.outer import DefectLoop

# The range of a build in an SCF of silicon, in bohr: 74% of the pairs of boxes of 216 atoms.
SILICON_RANGE = 18.0


class HybridIteration:
    """What an SCF has at hand before a build: the Hamiltonian, its coarse model and the points."""

    def __init__(self, cell: Supercell) -> None:
        setup, self.timer = cell.setup, Timer()
        self._hamiltonian, scheme = setup.hamiltonian(cell.structure), setup.sizes.scheme
        semilocal = self._hamiltonian.with_term(setup.semilocal(cell.structure))
        model = CoarseModel(semilocal.at(atomic_density(setup, cell.structure)), setup.basis)
        model.operators(model.at_reference, single=True)  # makes the projectors
        points = {"points": cell.spread_points(), "placed_error": np.inf}
        self._exchange = cell.local_isdf(self.timer, points)
        fraction = setup.functional.exact_fraction
        self._loop = DefectLoop(Davidson(1.0), scheme, model, self._hamiltonian, fraction)
        self._minimizer = Minimizer(model, scheme, self.timer, depth=1)

    def build(self, psi: Wavefunctions) -> None:
        """An ISDF build with its probes, the model's defect, and the linear operator of both."""
        with patch("daskisdf.exchange.isdf.sparse.within_range", _within_range):
            build = self._exchange.build(psi)
        with self.timer("ace"):
            self._hamiltonian = self._hamiltonian.with_exchange(self._loop.operators(psi, build))

    def minimize(self, psi: Wavefunctions) -> None:
        next(self._minimizer.iterate(self._hamiltonian, psi, last_round=False))


def _within_range(boxes: Boxes, *_: Any) -> tuple[np.ndarray, float]:
    return boxes.distances[boxes.shells] <= SILICON_RANGE, 0.0


def timed(repeat: int, parts: int | None = None, **cluster: Any) -> dict[str, Any]:
    """On threads, or on the workers of `connect(**cluster)`; `parts` fixes the number of chunks."""
    coefficients = Supercell.of(repeat).coefficients()
    small = Supercell.of(1).coefficients()
    fixed = dask.config.set({"daskisdf.parts": parts} if parts else {})
    with fixed, connect(**cluster) as client, one_blas_thread():
        # A first iteration in a small cell makes the workers import the package.
        timed_in(Supercell.of(1), small, client)
        return timed_in(Supercell.of(repeat), coefficients, client)


def timed_in(cell: Supercell, coefficients: np.ndarray, client: Any) -> dict[str, Any]:
    iteration, psi = HybridIteration(cell), cell.wavefunctions(coefficients)
    with watching(client) as seen:
        start = time.perf_counter()
        iteration.build(psi)
        iteration.minimize(psi)
        seconds = time.perf_counter() - start
    return {"seconds": seconds, "phases": iteration.timer.seconds, **seen}
