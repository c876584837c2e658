"""Between a job and the header of its store."""

from pathlib import Path

from daskisdf.errors import InputError
from daskisdf.io.store.groups import read_root
from daskisdf.io.store.header import Header, header_of, stored_settings
from daskisdf.jobs.job import Job
from daskisdf.jobs.parameters import PARAMETERS, JobParameters
from daskisdf.pseudo import PseudoSource


def job_in(path: Path) -> Job:
    header = header_of(path, read_root(path))
    try:
        settings = stored_settings(header.settings)
        parameters = PARAMETERS[header.kind].parse({**header.parameters, "store": path})
    except InputError as error:
        raise InputError(
            f"{path} asks for something that this release does not know; it may come from a "
            f"newer daskisdf. {error}"
        ) from None
    sources = {key: PseudoSource(**each) for key, each in header.pseudopotentials.items()}
    return Job(header.kind, header.title, header.system, settings, parameters, sources)


def header_for(job: Job) -> Header:
    # These, and what every job takes, are about one invocation and not part of the run.
    settings = job.settings.model_dump(mode="json", exclude={"threads", "start_from"})
    parameters = job.parameters.model_dump(mode="json", exclude=set(JobParameters.model_fields))
    texts = {key: {"name": each.name, "text": each.text} for key, each in job.sources.items()}
    return Header(job.kind, job.title, settings, parameters, texts, job.system)
