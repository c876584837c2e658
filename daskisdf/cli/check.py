"""The command that reads an input and sizes its run."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from ase import Atoms

from daskisdf.cli.check_cluster import cluster_section, is_cluster_file
from daskisdf.cli.describe import heading, structure_section
from daskisdf.cli.flags import ANY_JOB, JSON, PLACE, SETTINGS, STRUCTURE, Command
from daskisdf.cli.remedy import with_command
from daskisdf.cli.sections import Section
from daskisdf.cli.terminal import Terminal
from daskisdf.errors import InputError, SettingsError
from daskisdf.io.structures import read_structure
from daskisdf.jobs.parameters import PARAMETERS, ResumeParameters
from daskisdf.jobs.request import read_input, request_of, structure_options
from daskisdf.settings import UserSettings
from daskisdf.settings.model import given

_CLUSTER = [flag for flag in PLACE if flag.name == "cluster"]


@click.command(
    cls=Command, params=[click.Argument(["file"]), *STRUCTURE, *SETTINGS, *ANY_JOB, *_CLUSTER, JSON]
)
@click.pass_obj
def check(terminal: Terminal, file: str, **flags: Any) -> None:
    """Show what was read from FILE: a structure, a job file, a pw.x input, a store or a cluster
    file.

    With a cutoff, from --ecut or from the file, also show the sizes and the memory of the run.
    A store is verified against its checksums. Nothing is computed or submitted.
    """
    notes: list[str] = []
    if Path(file).expanduser().is_dir():
        from daskisdf.cli.check_store import store_section

        _only(flags, {"cluster", *ResumeParameters.names()}, "A store keeps its settings")
        section = store_section(file, ResumeParameters.parse(given(ResumeParameters, flags)))
    elif is_cluster_file(file):
        _only(flags, set(), f"{file} is a cluster file")
        section = cluster_section(file, with_script=True)
    else:
        section, notes = _input_section(file, flags)
    if flags["cluster"]:
        section += cluster_section(flags["cluster"], with_script=False)
    if "memory_bytes" in section.data:
        section += _room(section.data["memory_bytes"], section.data.get("cluster"))
    for note in notes:
        terminal.tell(f"Note: {note}")
    terminal.answer(section.text, section.data | {"notes": notes})


def _only(flags: Mapping[str, Any], allowed: set[str], reason: str) -> None:
    for name, value in flags.items():
        if value is not None and name not in {"json", *allowed}:
            raise InputError(f"{reason}, so --{name.replace('_', '-')} cannot be given.")


def _input_section(file: str, flags: Mapping[str, Any]) -> tuple[Section, list[str]]:
    try:
        return _checked(file, flags)
    except InputError as error:
        atoms, refusal = _structure_alone(file, flags), error
        is_espresso = atoms is not None and atoms.info["format"] == "pw.x input"
        if isinstance(error, SettingsError):
            name = "run" if atoms is None or is_espresso else _implied_command(flags)
            refusal = InputError(with_command(error, click.get_current_context(), name))
        # People check a pw.x input for its structure too, wherever its pseudopotentials are.
        if atoms is None or not is_espresso or given(UserSettings, flags):
            raise refusal from None
    verdict = Section(
        f"\nThe structure is good, but the input cannot be run as it stands:\n{refusal}",
        {"runnable": False, "refusal": str(refusal)},
    )
    return structure_section(file, atoms) + verdict, atoms.info.get("notes", [])


def _checked(file: str, flags: Mapping[str, Any]) -> tuple[Section, list[str]]:
    job = read_input(file, None, flags)
    if job.format == "structure" and not job.settings:
        hint = Section("\nGive --ecut to see the sizes and the memory of a run.")
        return structure_section(file, job.atoms) + hint, job.notes
    run = request_of(file, job, job.command or _implied_command(flags), flags)
    return heading(file, run.kind, run.atoms, run.settings, run.parameters), list(run.notes)


def _room(needed: int, cluster: Mapping[str, Any] | None) -> Section:
    """Too little memory here is no fault of an input, which may be meant for a cluster."""
    from daskisdf.parallel.workers import total_memory

    room = total_memory()
    data = {"runnable": True, "fits_here": needed <= room}
    text = f"\nThis machine has only {room / 1e9:.1f} GB. Make the run smaller, or use a cluster."
    if cluster:
        room = cluster["memory_bytes"]
        data["fits_cluster"] = needed <= room
        text = f"\nThe jobs have only {room / 1e9:.1f} GB. Make the run smaller, or ask for more."
    return Section(text * (needed > room), data)


def _implied_command(flags: Mapping[str, Any]) -> str:
    """The first command that takes all the flags, so that any command line can be checked."""
    named = {name for model in PARAMETERS.values() for name in given(model, flags)}
    fitting = (kind for kind, model in PARAMETERS.items() if named <= model.model_fields.keys())
    return next(fitting, "md")


def _structure_alone(file: str, flags: Mapping[str, Any]) -> Atoms | None:
    with suppress(InputError):
        return read_structure(file, **structure_options(flags))
    return None
