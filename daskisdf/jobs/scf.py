"""One self-consistent calculation: a job of the single step 0."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from ase import Atoms

from daskisdf.jobs import surface
from daskisdf.jobs.job import Job
from daskisdf.jobs.parameters import ScfParameters
from daskisdf.jobs.procedure import FINISHED, UNFINISHED, Procedure, finite
from daskisdf.jobs.results import with_weightless
from daskisdf.parallel.execution import one_blas_thread

if TYPE_CHECKING:
    from daskisdf.io.store.checkpoints import State

logger = logging.getLogger(__name__)


class SinglePoint(Procedure):
    """The SCF, and then the eigenvalues at `extra_kpoints`, a few at a time.

    Those join `result` once all are there. A checkpoint holds as many as are done.
    """

    def __init__(self, job: Job, state: "State | None") -> None:
        super().__init__(job, state)
        self._extra = np.reshape(cast(ScfParameters, job.parameters).extra_kpoints or (), (-1, 3))
        saved = self._stored.get("extra", {})
        self._found: list[np.ndarray] = [saved["eigenvalues"]] if saved else []
        self._batches: Iterator[np.ndarray] | None = None
        self._seconds = 0.0
        self._complete_result()

    @property
    def status(self) -> str:
        return UNFINISHED if self.step < 0 or self._done < len(self._extra) else FINISHED

    @property
    def atoms(self) -> Atoms:
        return self.job.atoms

    def advance(self) -> Mapping[str, Any] | None:
        if self.step >= 0:
            self._add_eigenvalues()
            return None
        positions = self.job.structure.positions
        self._finish_step(positions, finite(self._calculation.evaluate(positions)))
        return self._frame(positions)

    def state(self) -> dict[str, Mapping[str, Any]]:
        if not self._found:
            return super().state()
        return super().state() | {"extra": {"eigenvalues": np.concatenate(self._found, axis=1)}}

    @property
    def _done(self) -> int:
        return sum(each.shape[1] for each in self._found)

    def _add_eigenvalues(self) -> None:
        assert self.result is not None
        began = time.perf_counter()
        with one_blas_thread():
            if self._batches is None:
                hamiltonian = surface.frozen_hamiltonian(self._calculation, self.result.density)
                bands = self.result.eigenvalues.shape[2]
                self._batches = hamiltonian.eigenvalues(self._extra[self._done :], bands)
            self._found.append(next(self._batches))
        self._seconds += time.perf_counter() - began
        logger.info("%d of %d extra k-points", self._done, len(self._extra))
        self._complete_result()

    def _complete_result(self) -> None:
        if self.result and self._found and self.status == FINISHED:
            eigenvalues = np.concatenate(self._found, axis=1)
            seconds = {**self.result.seconds, "extra k-points": self._seconds}
            result = with_weightless(self.result, self._extra, eigenvalues, self.job.settings)
            self.result = replace(result, seconds=seconds)
