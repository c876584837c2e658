"""Start and resume jobs."""

from dataclasses import replace

from ase import Atoms

from daskisdf.cluster import require_shared
from daskisdf.errors import InputError
from daskisdf.io.atoms import structure_of
from daskisdf.io.store.header import Location, located
from daskisdf.io.store.lock import require_unlocked
from daskisdf.io.store.placing import require_free, require_room
from daskisdf.io.store.writer import RunWriter
from daskisdf.io.system import system_of
from daskisdf.jobs import surface
from daskisdf.jobs.driver import Driver, procedure_for
from daskisdf.jobs.job import Job, settings_in_use
from daskisdf.jobs.outcome import Outcome
from daskisdf.jobs.parameters import (
    PARAMETERS,
    JobParameters,
    MdParameters,
    RelaxParameters,
    ResumeParameters,
    ScfParameters,
)
from daskisdf.jobs.start import start_of
from daskisdf.jobs.stopping import StopRequest
from daskisdf.jobs.stored import header_for, job_in
from daskisdf.progress import Observer
from daskisdf.settings import Settings


def run_scf(
    atoms: Atoms,
    settings: Settings,
    parameters: ScfParameters | None = None,
    *,
    observer: Observer | None = None,
) -> Outcome:
    return _start("scf", atoms, settings, parameters or ScfParameters.parse({}), observer)


def run_relax(
    atoms: Atoms,
    settings: Settings,
    parameters: RelaxParameters | None = None,
    *,
    observer: Observer | None = None,
) -> Outcome:
    return _start("relax", atoms, settings, parameters or RelaxParameters.parse({}), observer)


def run_md(
    atoms: Atoms, settings: Settings, parameters: MdParameters, *, observer: Observer | None = None
) -> Outcome:
    return _start("md", atoms, settings, parameters.explicit(), observer)


def resume(
    store: Location,
    parameters: ResumeParameters | None = None,
    *,
    observer: Observer | None = None,
) -> Outcome:
    """Go on from the last whole checkpoint, or from the start if none was written."""

    changes, path = parameters or ResumeParameters.parse({}), located(store)
    with StopRequest(changes.max_time) as stop, RunWriter.open(path) as writer:
        require_shared(path)
        job = stored_job(path, changes)
        header = header_for(job)
        described = {"settings": header.settings, "parameters": header.parameters}
        return Driver(job, writer, observer, stop, described).run()


def stored_job(store: Location, changes: ResumeParameters | None = None) -> Job:
    """The job in a store, as a resume with `changes` would run it."""
    return _changed(job_in(located(store)), changes or ResumeParameters.parse({}))


def check_new_store(parameters: JobParameters, size: int = 0) -> None:
    """Refuse now, before hours in a queue, a store that is taken or cannot hold `size` bytes."""
    if parameters.store is not None:
        path = located(parameters.store)
        if replacing := require_free(path, parameters.overwrite):
            check_unlocked(path)
        require_room(path.parent, 0 if replacing else size)  # the old store will give up its room


def check_old_store(store: Location) -> None:
    """Refuse now, before hours in a queue, a store that a resume could not write."""

    check_unlocked(store)
    require_room(located(store))


def check_unlocked(store: Location) -> None:

    require_unlocked(located(store))


def _start(
    kind: str,
    atoms: Atoms,
    settings: Settings,
    parameters: JobParameters,
    observer: Observer | None,
) -> Outcome:
    with StopRequest(parameters.max_time) as stop:
        structure = structure_of(atoms)
        system = system_of(atoms, moving=kind != "scf")
        sources = surface.checked_sources(structure, settings_in_use(kind, settings))
        title, start = str(atoms.info.get("title", "")), start_of(settings, parameters.store)
        job = Job(kind, title, system, settings, parameters, sources, start)
        if parameters.store is None:
            return Driver(job, None, observer, stop).run()

        procedure_for(job, None)  # a job that cannot run must not cost the user an old store
        path = located(parameters.store)
        require_shared(path)
        with RunWriter.create(path, header_for(job), parameters.overwrite) as writer:
            require_shared(path)  # now that it exists, workers that join later are held to it too
            return Driver(job, writer, observer, stop).run()


def _changed(job: Job, changes: ResumeParameters) -> Job:
    names = ("steps", "checkpoint_interval", "timestep", "max_time")
    given = {name: value for name in names if (value := getattr(changes, name)) is not None}
    if stray := given.keys() - PARAMETERS[job.kind].model_fields.keys():
        raise InputError(f"The stored job is {job.kind}, which has no {min(stray)}. Leave it out.")
    iterations = changes.max_iterations or job.settings.max_iterations
    settings = job.settings.replace(max_iterations=iterations, threads=changes.threads)
    return replace(job, settings=settings, parameters=job.parameters.replace(**given))
