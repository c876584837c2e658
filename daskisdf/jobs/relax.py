"""Relax the positions with one of ASE's optimisers."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from ase import Atoms, optimize
from ase.calculators.singlepoint import SinglePointCalculator

from daskisdf.io.store.checkpoints import State
from daskisdf.jobs.job import Job
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.jobs.procedure import FINISHED, UNCONVERGED, UNFINISHED, Procedure, finite, largest
from daskisdf.units import BOHR, HARTREE

_OPTIMIZERS = {"bfgs": optimize.BFGS, "lbfgs": optimize.LBFGS, "fire": optimize.FIRE}


class Relaxation(Procedure):
    """A relaxation of the positions.

    A checkpoint holds the positions and free forces so far, and a new optimiser is shown them all.
    That rebuilds its state exactly, and depends on nothing private to a release of ASE.
    """

    def __init__(self, job: Job, state: State | None) -> None:
        super().__init__(job, state)
        self._parameters = cast(RelaxParameters, job.parameters)
        path = self._stored.get("path", {})
        self._positions: list[np.ndarray] = list(path.get("positions", []))
        self._free_forces: list[np.ndarray] = list(path.get("forces", []))
        self._trial = Atoms(job.system["numbers"], cell=job.system["cell"], pbc=True)
        self._optimizer = _OPTIMIZERS[self._parameters.optimizer](self._trial, logfile=None)
        self._shown = 0

    @property
    def status(self) -> str:
        if self.step >= 0 and largest(self._free_forces[-1]) < self._parameters.fmax:
            return FINISHED
        return UNCONVERGED if self.step >= self._parameters.steps else UNFINISHED

    @property
    def atoms(self) -> Atoms:
        return self.job.atoms_at(self._positions[-1]) if self._positions else self.job.atoms

    def advance(self) -> Mapping[str, Any]:
        positions = self._proposal() if self._positions else self.job.structure.positions
        self._finish_step(positions, finite(self._calculation.evaluate(positions)))
        self._positions.append(positions)
        self._free_forces.append(self._freedom.project(self._forces))
        self._describe_step()
        return self._frame(positions)

    def state(self) -> dict[str, Mapping[str, Any]]:
        path = {"positions": np.array(self._positions), "forces": np.array(self._free_forces)}
        return super().state() | {"path": path}

    def failure(self) -> str:
        force, fmax = (
            np.array([largest(self._free_forces[-1]), self._parameters.fmax]) * HARTREE / BOHR
        )
        store = self._parameters.store
        return (
            f"The relaxation has not converged after {self.step} steps: the largest force is "
            f"{force:.3g} eV/angstrom and fmax is {fmax:.3g}. "
            + (f"Go on with `daskisdf resume {store} --steps TOTAL`." if store else "Raise steps.")
        )

    def _proposal(self) -> np.ndarray:
        for index in range(self._shown, len(self._positions)):
            self._trial.positions = self._positions[index] * BOHR
            forces = self._free_forces[index] * (HARTREE / BOHR)
            self._trial.calc = SinglePointCalculator(self._trial, forces=forces)
            self._optimizer.step()
        self._shown = len(self._positions)
        here = self._positions[-1]
        return here + self._freedom.project(self._trial.positions / BOHR - here)
