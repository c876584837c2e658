"""The commands that compute: scf, relax, md, run and resume."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskisdf import jobs
from daskisdf.cli import startup
from daskisdf.cli.endings import INTERRUPTED, STOPPED
from daskisdf.cli.flags import (
    ANY_JOB,
    OUTPUT,
    PLACE,
    SETTINGS,
    STRUCTURE,
    Command,
    given,
    model_flags,
    place_of,
)
from daskisdf.cli.live import Live
from daskisdf.cli.sections import Section, counted
from daskisdf.cli.terminal import Terminal
from daskisdf.cluster import connect, dashboard_observer
from daskisdf.errors import InputError
from daskisdf.jobs.parameters import PARAMETERS, JobParameters, ResumeParameters
from daskisdf.progress import ScfProgress, StepProgress

if TYPE_CHECKING:
    from daskisdf.jobs.outcome import Outcome

_NO_TIME = 1e-9  # max_time must be positive
_FILE = "FILE is a structure, a job file or a pw.x input. Flags override what it says."
_DEFAULT_STORE = "Without --store the run is kept under the name of FILE, in the working folder."


def _job_command(name: str, kind: str | None, summary: str) -> Command:
    own = model_flags("Job", PARAMETERS[kind]) if kind else ANY_JOB
    flags = [*own, *SETTINGS, *STRUCTURE, *PLACE, *OUTPUT]
    return Command(
        name,
        help=summary,
        params=[click.Argument(["file"]), *flags],
        callback=click.pass_obj(partial(_start, kind=kind)),
    )


def _start(terminal: Terminal, kind: str | None, file: str, **flags: Any) -> None:
    startup.lighten()
    from daskisdf.cli.describe import heading
    from daskisdf.jobs.request import read_input, request_of

    job = request_of(file, read_input(file, kind, flags), kind, flags)
    head = heading(file, job.kind, job.atoms, job.settings, job.parameters)
    jobs.check_new_store(job.parameters, _least_checkpoint_bytes(head.data))
    for note in job.notes:
        terminal.tell(f"Note: {note}")
    launch = partial(getattr(jobs, f"run_{job.kind}"), job.atoms, job.settings)
    _carry_out(terminal, launch, job.parameters, job.kind, head, Path(file).name, flags)


def _least_checkpoint_bytes(sizes: Mapping[str, Any]) -> int:
    """One set of orbitals in single precision."""
    coefficients = math.prod(sizes[name] for name in ("spins", "kpoints", "bands", "plane_waves"))
    return coefficients * (4 if sizes["real_orbitals"] else 8)


class _Resume(Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            kept = (flag.opts + flag.secondary_opts for flag in [*SETTINGS, *ANY_JOB])
            if not any(error.option_name in names for names in kept):
                raise
            raise InputError(
                f"A resumed run keeps its settings, so {error.option_name} cannot be given. "
                "To change it, export the last frame with `daskisdf export STORE last.xyz "
                "--frame -1`, and start a new run from that."
            ) from None


@click.command(
    cls=_Resume,
    params=[click.Argument(["store"]), *model_flags("Job", ResumeParameters), *PLACE, *OUTPUT],
)
@click.pass_obj
def resume(terminal: Terminal, store: str, **flags: Any) -> None:
    """Continue the run in STORE from its last checkpoint, with its own settings."""
    startup.lighten()
    from daskisdf.cli.describe import heading

    changes = ResumeParameters.parse(given(ResumeParameters, flags))
    job = jobs.stored_job(store, changes)
    head = heading(store, job.kind, job.atoms, job.settings, job.parameters, job.sources)
    jobs.check_old_store(store)
    _carry_out(
        terminal, partial(jobs.resume, store), changes, job.kind, head, Path(store).name, flags
    )


def _carry_out(
    terminal: Terminal,
    launch: Callable[..., "Outcome"],
    parameters: JobParameters | ResumeParameters,
    kind: str,
    head: Section,
    title: str,
    flags: Mapping[str, Any],
) -> None:
    from daskisdf.cli.summary import outcome_section
    from daskisdf.jobs.outcome import UnsavedError

    terminal.quiet, terminal.verbose = bool(flags["quiet"]), bool(flags["verbose"])
    place = place_of(flags)
    terminal.result(head.text)
    startup.finish("daskisdf.scf.born_oppenheimer")
    unsaved = None
    with connect(**place, report=terminal.progress) as client:
        if client is None and not head.data["settings"]["threads"]:
            _tell_of_unused_cores(terminal)
        live, dashboard = Live(terminal, kind), dashboard_observer(client, title)

        def observer(progress: ScfProgress | StepProgress) -> None:
            live(progress)
            dashboard(progress)

        if parameters.max_time is not None:
            # The queue's clock has run through the start-up and the wait for workers.
            left = parameters.max_time - terminal.elapsed
            parameters = parameters.replace(max_time=max(left, _NO_TIME))
        try:
            with live.bar():
                outcome = launch(parameters, observer=observer)
        except UnsavedError as error:
            unsaved, outcome = error, error.outcome
            outcome = replace(outcome, store=None) if outcome.finished else outcome
    summary = outcome_section(outcome, live.tally, terminal.elapsed)
    data = head.data | summary.data | {"started_with": outcome.started_with}
    if unsaved:
        data |= {"error": str(unsaved)} | ({} if outcome.finished else {"status": "refused"})
    try:
        terminal.answer(summary.text, data)
    except OSError:
        terminal.tell(summary.text)
        if outcome.finished:
            raise
    if terminal.reader_left:
        terminal.tell(summary.text)
    if unsaved:
        raise unsaved
    if not outcome.finished:
        raise click.exceptions.Exit(STOPPED if outcome.store else INTERRUPTED)


def _tell_of_unused_cores(terminal: Terminal) -> None:
    """Say so if a variable limits the threads: it may have been meant for another program."""
    from daskisdf.parallel.grants import core_limits

    limits = core_limits()
    name = min(limits, key=limits.__getitem__)
    if name.isupper():
        threads = counted(limits[name], "thread")
        terminal.progress(f"Running on {threads}, as {name} grants; --threads overrides that.")


scf = _job_command("scf", "scf", f"Energy, forces and eigenvalues.\n\n{_FILE}")
relax = _job_command(
    "relax", "relax", f"Relax the positions, and the cell if asked.\n\n{_FILE} {_DEFAULT_STORE}"
)
md = _job_command("md", "md", f"Molecular dynamics.\n\n{_FILE} {_DEFAULT_STORE}")
run = _job_command(
    "run", None, "Run what FILE, a job file or a pw.x input, asks for. Flags override what it says."
)
