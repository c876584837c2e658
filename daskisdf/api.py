"""Jobs from Python: what the commands scf, relax, md and resume do."""

import os
import signal
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from daskisdf import jobs
from daskisdf.cluster import active_client, dashboard_observer
from daskisdf.errors import InputError
from daskisdf.io.atoms import results_of
from daskisdf.io.job import STRUCTURE_OPTIONS
from daskisdf.jobs.notebook import status_line
from daskisdf.jobs.outcome import Outcome
from daskisdf.jobs.parameters import PARAMETERS, ResumeParameters
from daskisdf.jobs.request import read_input, request_of
from daskisdf.progress import ScfProgress, StepProgress
from daskisdf.settings import Choice, UserSettings
from daskisdf.settings.values import nearest, spelling
from daskisdf.units import HARTREE


@dataclass(frozen=True, eq=False)
class JobResult:
    """How a job ended, in eV and angstrom. One that was stopped has no energy, forces or gap.

    Attributes:
        job: "scf", "relax" or "md".
        converged: Whether the job ran to its end. If not, `stopped_by` says why.
        store: For `open_run`, `resume` and `start_from`.
        step: The last finished step of a relaxation or of dynamics.
        atoms: Those of that step, with its energy and forces attached.
        energy: Extrapolated to zero smearing. The forces are the derivative of `free_energy`.
        stress: Six numbers in eV per cubic angstrom, as from ASE's `get_stress()`, if computed.
        gap: None for a metal, and without empty bands.
        results: All that `DaskISDF.results` would hold.
    """

    job: str
    converged: bool
    stopped_by: str | None
    store: Path | None
    step: int | None
    atoms: Atoms
    energy: float | None = None
    free_energy: float | None = None
    forces: np.ndarray | None = None
    stress: np.ndarray | None = None
    gap: float | None = None
    results: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        values = ((each.name, getattr(self, each.name)) for each in fields(self))
        short = (f"{name}={x!r}" for name, x in values if isinstance(x, str | int | float | Path))
        return f"JobResult({self.atoms.get_chemical_formula()}, {', '.join(short)})"


def run(
    atoms_or_path: Atoms | str | os.PathLike[str],
    job: str | None = None,
    *,
    progress: bool | None = None,
    **settings: Any,
) -> JobResult:
    """Run a job as the command of its name does, on the active Dask `Client` or on threads.

    Args:
        atoms_or_path: Atoms, which stay as they are; or a structure, a job file or a pw.x input.
        job: "scf", "relax" or "md". By default what the file asks for.
        progress: Whether to show a line of progress. By default only a notebook does.
        **settings: The command's flags, such as `ecut="20 Ha"`, `steps=100` or `store="run.zarr"`.
            Without `store`, relax and md name one after the input; `store=None` keeps nothing.

    Raises:
        InputError: If the input cannot be run.
        ConvergenceError: If an SCF or the relaxation does not converge, or dynamics explodes.
    """
    if not isinstance(atoms_or_path, Atoms | str | os.PathLike):
        raise InputError(f"Give an ase.Atoms or the name of a file, not {atoms_or_path!r:.60}.")
    kind = None if job is None else Choice(*PARAMETERS).read(job, "job")
    source = atoms_or_path if isinstance(atoms_or_path, Atoms) else os.fspath(atoms_or_path)
    name = source if isinstance(source, str) else source.get_chemical_formula()
    flags = _as_flags(settings, kind)
    found = read_input(source, kind, flags)
    if not (kind or found.command):
        raise InputError('A structure does not say what to run. Give job = "scf", "relax" or "md".')
    request = request_of(name, found, kind, flags)
    for note in request.notes:
        warnings.warn(note, stacklevel=2)
    start = getattr(jobs, f"run_{request.kind}")
    launch = partial(start, request.atoms, request.settings, request.parameters)
    return _carry_out(launch, request.kind, Path(name).name, progress)


def resume(
    store: str | os.PathLike[str], *, progress: bool | None = None, **changes: Any
) -> JobResult:
    """Continue a stored job from its last checkpoint. A finished one gives its result at once.

    Args:
        store: The store of any job, from Python or from the command line.
        progress: As for `run`.
        **changes: The flags of `daskisdf resume`, such as `steps`, the new total.
    """
    allowed = ResumeParameters.names()
    if kept := [name for name in changes if spelling(name) not in allowed]:
        raise InputError(
            f"A resumed run keeps its settings, so {kept[0]} cannot be given. These can: "
            f"{', '.join(allowed)}. For other settings start a new run, with start_from."
        )
    parameters = ResumeParameters.parse(changes)
    kind = jobs.stored_job(store, parameters).kind
    return _carry_out(partial(jobs.resume, store, parameters), kind, Path(store).name, progress)


def _as_flags(keywords: Mapping[str, Any], kind: str | None) -> dict[str, Any]:
    """The keywords as the command line would hand them on, refusing those that are no flag."""
    models = [UserSettings, *([PARAMETERS[kind]] if kind else PARAMETERS.values())]
    valid = [*STRUCTURE_OPTIONS, *(name for model in models for name in model.names())]
    flags = {spelling(key): value for key, value in keywords.items()}
    for name in (name for name in flags if name not in valid):
        if name in ("workers", "scheduler", "cluster"):
            raise InputError(f"There is no setting {name}: a job runs on the active Dask Client.")
        if owners := [other for other, model in PARAMETERS.items() if name in model.names()]:
            raise InputError(f"{name} belongs to {' and '.join(owners)}, but the job is {kind}.")
        foreign = {key: ours for model in models for key, ours in model.foreign_names.items()}
        guess = foreign.get(name) or nearest(name, valid)
        advice = f"Did you mean {guess!r}?" if guess else f"There are {', '.join(valid)}."
        raise InputError(f"There is no setting {name!r:.60}. {advice}")
    return flags | ({"store": "none"} if flags.get("store", "") is None else {})


def _carry_out(
    launch: Callable[..., Outcome], kind: str, title: str, progress: bool | None
) -> JobResult:
    dashboard = dashboard_observer(active_client(), title)
    with status_line(f"{kind} of {title}", progress) as line:

        def observer(now: ScfProgress | StepProgress) -> None:
            line(now)
            dashboard(now)

        outcome = launch(observer=observer)
        line.end(outcome)
    if not outcome.finished:
        rest = f"Go on with daskisdf.resume({str(outcome.store)!r})." if outcome.store else ""
        warnings.warn(f"NOT FINISHED: stopped by {outcome.stopped_by}. {rest}", stacklevel=3)
    if outcome.stopped_by in signal.Signals.__members__:
        # It was only held back for the checkpoint: a loop over jobs must not go on to the next.
        signal.raise_signal(signal.Signals[str(outcome.stopped_by)])
    return _result_of(outcome)


def _result_of(outcome: Outcome) -> JobResult:
    atoms, step = outcome.atoms, outcome.last.step if outcome.last else None
    ending = JobResult(
        outcome.kind, outcome.finished, outcome.stopped_by, outcome.store, step, atoms
    )
    if not (outcome.finished and outcome.result):
        return ending
    results = results_of(outcome.result)
    names = ("energy", "free_energy", "forces", "stress")
    values: dict[str, Any] = {name: results.get(name) for name in names}
    atoms.calc = SinglePointCalculator(atoms, **values)
    top, bottom = outcome.result.band_edges or (0.0, np.inf)
    gap = float((bottom - top) * HARTREE) if np.isfinite(bottom) else None
    return replace(ending, **values, gap=gap, results=results)
