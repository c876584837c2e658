"""An input and what was given beside it, as flags or keywords, merged into what is to be run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.cautions import cautions
from daskisdf.io.job import STRUCTURE_OPTIONS, JobInput, job_of_atoms, read_job
from daskisdf.jobs.parameters import PARAMETERS, JobParameters
from daskisdf.settings import Settings, UserSettings
from daskisdf.settings.model import given


@dataclass(frozen=True, eq=False)
class Request:
    kind: str
    atoms: Atoms
    settings: Settings
    parameters: JobParameters
    notes: tuple[str, ...]


def structure_options(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {name: flags.get(name) for name in STRUCTURE_OPTIONS}


def read_input(source: str | Atoms, kind: str | None, flags: Mapping[str, Any]) -> JobInput:
    overrides = given(UserSettings, flags)
    for model in PARAMETERS.values():
        overrides |= given(model, flags)
    options = structure_options(flags)
    if isinstance(source, Atoms):
        return job_of_atoms(source, overrides, **options)
    return read_job(source, models=PARAMETERS, command=kind, overrides=overrides, **options)


def request_of(path: str, job: JobInput, kind: str | None, flags: Mapping[str, Any]) -> Request:
    """Flags override the file. Without a `kind`, the file says what to run."""
    kind = kind or job.command
    if kind is None:
        raise InputError(
            f"{path} is a structure, and does not say what to run. "
            "Use daskisdf scf, relax or md, or give a job file or a pw.x input."
        )
    model, notes = PARAMETERS[kind], list(job.notes)
    settings, values = Settings.parse(job.settings), job.parameters
    if job.command not in (None, kind):
        # Its store above all: an scf must not replace the trajectory of the file's own job.
        values = {}
        notes.append(f"The file asks for {job.command}; running {kind} with its settings.")
    values = model.named(values) | _parameter_flags(kind, flags)
    if "store" not in values and (kind != "scf" or "max_time" in values):
        values["store"] = _default_store(path, overwrite=bool(flags.get("overwrite")))
    parameters = model.parse(values).explicit()
    if settings.start_from:  # refused now, before hours in a queue
        from daskisdf.jobs.start import start_of

        start_of(settings, parameters.store)
    return Request(kind, job.atoms, settings, parameters, (*notes, *cautions(job.atoms, settings)))


def _parameter_flags(kind: str, flags: Mapping[str, Any]) -> dict[str, Any]:
    values = given(PARAMETERS[kind], flags)
    for other, model in reversed(list(PARAMETERS.items())):
        if stray := sorted(given(model, flags).keys() - values.keys()):
            flag = "--" + stray[0].replace("_", "-")
            raise InputError(
                f"{flag} belongs to {other}, but the file asks for {kind}. "
                f"Leave it out, or use daskisdf {other}."
            )
    return values


def _default_store(path: str, *, overwrite: bool) -> str:
    """Named after the input, in the working folder: a run of many steps is always kept."""
    stem = Path(path).name.removesuffix(".gz").rsplit(".", 1)[0] or "run"
    names = (f"{stem}.zarr" if n == 1 else f"{stem}-{n}.zarr" for n in count(1))
    return next(name for name in names if overwrite or not os.path.lexists(name))
