"""Relax the positions, and the cell if asked, with one of ASE's optimisers."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from ase import Atoms

from daskisdf.errors import ConvergenceError
from daskisdf.functionals import functional_for
from daskisdf.io.store.checkpoints import State
from daskisdf.jobs.coordinates import CELL, Positions, PositionsAndCell
from daskisdf.jobs.corrected import CorrectedSurface
from daskisdf.jobs.job import Job
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.jobs.procedure import FINISHED, UNCONVERGED, UNFINISHED, Procedure, finite
from daskisdf.jobs.search import LONGEST_STEP, Point, Search, loaded_path, saved_path
from daskisdf.progress import Observer
from daskisdf.scf.result import Result
from daskisdf.units import BOHR, GPA, HARTREE

if TYPE_CHECKING:
    from daskisdf.scf.born_oppenheimer import BornOppenheimer

logger = logging.getLogger(__name__)


@dataclass
class _Basis:
    """Whether the last step had its cell's own plane waves, and how going over to them has gone."""

    is_own: bool = True
    least_excess: float | None = None
    futile: int = 0


class Relaxation(Procedure):
    """A relaxation. A step is an SCF of the job's own functional.

    Between those of a hybrid, each `advance` is one semilocal SCF on the `CorrectedSurface`, and
    each step has its cell's own basis. Otherwise the optimiser keeps the set of plane waves, so
    that its surface is smooth, and the basis is renewed whenever it has found the minimum.
    """

    def __init__(self, job: Job, state: State | None) -> None:
        super().__init__(job, state)
        parameters = self._parameters = cast(RelaxParameters, job.parameters)
        self._space = (PositionsAndCell if parameters.relax_cell else Positions)(job, parameters)
        self._restart(loaded_path(self._stored.get("path", {})))
        self._basis = _Basis(**self._stored.get("basis", {}))
        self._corrected: CorrectedSurface | None = None
        # A run goes on as it began, and those of earlier releases began without the correction.
        is_plain = not parameters.semilocal_steps or (
            self.step >= 0 and "trust" not in self._stored
        )
        if functional_for(job.settings).is_hybrid and not is_plain:
            self._corrected = CorrectedSurface(self._space, parameters, self._stored)
        self._engine_before: Mapping[str, Any] | None = None

    @property
    def status(self) -> str:
        if self.step >= 0 and self._excess < 1 and self._basis.is_own:
            return FINISHED
        is_spent = self.step >= self._parameters.steps or self._basis.futile >= CELL.most_futile
        return UNCONVERGED if is_spent else UNFINISHED

    @property
    def atoms(self) -> Atoms:
        if not self._path:
            return self.job.atoms
        return self._atoms_at(self._space.geometry(self._path[-1].coordinates)[0])

    def connect(self, observer: Observer) -> None:
        self._calculation = self._new_engine(observer)
        # Made before the hybrid is restored, so that it is the same after a resume.
        if self._corrected:
            self._semilocal = self._calculation.semilocal()
            if "semilocal" in self._stored:
                self._semilocal.restore(dict(self._stored["semilocal"]))
        if "engine" in self._stored:
            self._calculation.restore(dict(self._stored["engine"]))

    def advance(self) -> Mapping[str, Any] | None:
        if not self._path:
            return self._take_step(self._space.start)
        last = self._path[-1]
        if self._excess < 1:
            return self._take_step(last.coordinates, renew=True)
        if self._corrected and (proposal := self._corrected.proposal(last, self.step)):
            coordinates, is_hybrid = proposal
            if not is_hybrid:
                self._explore(self._corrected, coordinates)
                return None
            frame = self._take_step(coordinates, renew=self._parameters.relax_cell)
            # Such a move is too long to tell the plain optimiser anything of the Hessian.
            self._restart(self._path[-1:])
            return frame
        step = self._space.project(self._search.step(self._path))
        if self._parameters.relax_cell:
            step = self._space.shortened(step, LONGEST_STEP)
        return self._take_step(last.coordinates + step)

    def state(self) -> dict[str, Mapping[str, Any]]:
        state = super().state() | {"path": saved_path(self._path), "basis": asdict(self._basis)}
        if self._engine_before is not None:
            state["engine"] = self._engine_before
        if self._corrected:
            state |= self._corrected.state()
            # A job that has finished has no use for these orbitals.
            state |= {} if self.status == FINISHED else {"semilocal": self._semilocal.snapshot()}
        return state

    def failure(self) -> str:
        parameters, store = self._parameters, self._parameters.store
        force, stress = self._space.residuals(self._path[-1], self.result)
        left = (
            f"the largest force is {force * HARTREE / BOHR:.3g} eV/angstrom and fmax is "
            f"{parameters.fmax * HARTREE / BOHR:.3g}"
        )
        if parameters.relax_cell:
            smax = parameters.smax / GPA
            left += f"; the largest stress is {stress / GPA:.3g} GPa and smax is {smax:.3g}"
        if self._basis.futile >= CELL.most_futile:
            return (
                "The cell does not converge, because the stress jumps whenever the plane waves are "
                f"chosen anew for it. In the last cell's own basis {left}. Raise ecut or kpts, "
                "which makes the jumps smaller, or smax."
            )
        if self._excess < 1:
            left += ", but the SCF in the final cell's own basis is still to come"
        return f"The relaxation has not converged after {self.step} steps: {left}. " + (
            f"Go on with `daskisdf resume {store} --steps TOTAL`." if store else "Raise steps."
        )

    @property
    def _excess(self) -> float:
        """How many times too large the last step's forces or stress are."""
        force, stress = self._space.residuals(self._path[-1], self.result)
        return max(force / self._parameters.fmax, stress / self._parameters.smax)

    def _take_step(self, coordinates: np.ndarray, renew: bool = False) -> Mapping[str, Any]:
        positions, cell = self._space.geometry(coordinates)
        if cell is not None and self._path:
            # If this SCF is abandoned, the checkpoint must have the last step's cell and basis.
            self._engine_before = self._calculation.snapshot()
            if renew:
                self._calculation.renew_basis(cell)
        result = _evaluate(self._calculation, positions, cell)
        self._engine_before = None
        self._basis.is_own = renew or cell is None or not self._path
        self._finish_step(positions, result, cell)
        point = self._space.point(coordinates, result)
        if self._path and self._path[-1].is_at(coordinates):
            # The new basis adds much the same forces everywhere, so the Hessian is kept.
            shift = point.forces - self._path[-1].forces
            self._restart([*(replace(x, forces=x.forces + shift) for x in self._path[:-1]), point])
            self._judge_basis()
        else:
            self._path.append(point)
        self._describe_step(largest_force=self._space.residuals(point, result)[0])
        return self._frame(positions)

    def _restart(self, path: list[Point]) -> None:
        self._path, self._search = path, Search(self._parameters.optimizer, len(self._space.start))

    def _judge_basis(self) -> None:
        basis, excess = self._basis, self._excess
        if excess < 1:
            return
        logger.info("The cell is not yet relaxed in its own basis. Going on in that.")
        least = basis.least_excess or math.inf
        basis.futile += excess > CELL.progress * least
        basis.least_excess = min(least, excess)

    def _explore(self, corrected: CorrectedSurface, coordinates: np.ndarray) -> None:
        try:
            with _without_warnings():
                result = _evaluate(self._semilocal, *self._space.geometry(coordinates))
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            logger.debug("The semilocal SCF failed: %s", error)
            corrected.fail(self.step, "The semilocal SCF does not converge; it may have no gap.")
        else:
            corrected.add(self._space.point(coordinates, result))


def _evaluate(engine: "BornOppenheimer", positions: np.ndarray, cell: np.ndarray | None) -> Result:
    if cell is None:
        return finite(engine.evaluate(positions))
    return finite(engine.evaluate(positions, cell, stress=True))


@contextmanager
def _without_warnings() -> Iterator[None]:
    """What the semilocal electrons do is no part of the result, and would be taken for it."""
    source = logging.getLogger("daskisdf.scf")
    level = source.level
    source.setLevel(logging.ERROR)
    try:
        yield
    finally:
        source.setLevel(level)
