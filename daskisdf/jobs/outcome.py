"""How a job ended."""

from dataclasses import dataclass
from pathlib import Path

from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.progress import StepProgress
from daskisdf.scf.result import Result


@dataclass(frozen=True, eq=False)
class Outcome:
    """A job that finished or was stopped. One that fails to converge raises instead.

    `stopped_by` is a signal's name, as "SIGTERM", "max_time" or "a failed write". `atoms` are
    those of the last finished step, with their velocities, and `last` describes that step; it is
    None for an scf job and before step 0. Between hybrid steps its energies and force are NaN.
    `result` is the electronic result at `atoms`, or None before step 0 and between hybrid steps.
    """

    kind: str
    stopped_by: str | None
    atoms: Atoms
    result: Result | None
    last: StepProgress | None
    store: Path | None
    started_with: str | None = None  # in words, what `start_from` gave

    @property
    def finished(self) -> bool:
        return self.stopped_by is None


class UnsavedError(InputError):
    """The store could not be written. `outcome` is what had been computed by then."""

    outcome: Outcome
