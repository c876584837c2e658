"""The command that reads an input and sizes its run."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import click
from ase import Atoms

from daskisdf.cli.describe import heading, structure_section
from daskisdf.cli.flags import ANY_JOB, JSON, SETTINGS, STRUCTURE, Command, given
from daskisdf.cli.remedy import with_command
from daskisdf.cli.request import read_input, request_of, structure_options
from daskisdf.cli.sections import Section
from daskisdf.cli.terminal import Terminal
from daskisdf.errors import InputError, SettingsError
from daskisdf.io.structures import read_structure
from daskisdf.jobs.parameters import PARAMETERS
from daskisdf.settings import UserSettings


@click.command(
    cls=Command, params=[click.Argument(["file"]), *STRUCTURE, *SETTINGS, *ANY_JOB, JSON]
)
@click.pass_obj
def check(terminal: Terminal, file: str, **flags: Any) -> None:
    """Show what was read from FILE: a structure, a job file or a pw.x input.

    With a cutoff, from --ecut or from the file, also show the sizes and the memory of the run.
    Nothing is computed and nothing is written.
    """
    try:
        section, notes = _checked(file, flags)
    except InputError as error:
        refusal = error
        if isinstance(error, SettingsError):
            name = "run" if _espresso_structure(file, flags) else _implied_command(flags)
            refusal = InputError(with_command(error, click.get_current_context(), name))
        # People check a pw.x input for its structure too, wherever its pseudopotentials are.
        atoms = None if given(UserSettings, flags) else _espresso_structure(file, flags)
        if atoms is None:
            raise refusal from None
        verdict = Section(
            f"\nThe structure is good, but the input cannot be run as it stands:\n{refusal}",
            {"runnable": False, "refusal": str(refusal)},
        )
        section, notes = structure_section(file, atoms) + verdict, atoms.info.get("notes", [])
    for note in notes:
        terminal.tell(f"Note: {note}")
    terminal.answer(section.text, section.data | {"notes": notes})


def _checked(file: str, flags: Mapping[str, Any]) -> tuple[Section, list[str]]:
    job = read_input(file, None, flags)
    if job.format == "structure" and not job.settings:
        hint = Section("\nGive --ecut to see the sizes and the memory of a run.")
        return structure_section(file, job.atoms) + hint, job.notes
    run = request_of(file, job, job.command or _implied_command(flags), flags)
    section = heading(file, run.kind, run.atoms, run.settings, run.parameters)
    return section + _room(section.data["memory_bytes"]), list(run.notes)


def _room(needed: int) -> Section:
    """Too little memory here is no fault of an input, which may be meant for a cluster."""
    from daskisdf.parallel.workers import total_memory

    here = total_memory()
    text = f"\nThis machine has only {here / 1e9:.1f} GB. Make the run smaller, or use a cluster."
    return Section(text * (needed > here), {"runnable": True, "fits_here": needed <= here})


def _implied_command(flags: Mapping[str, Any]) -> str:
    """The first command that takes all the flags, so that any command line can be checked."""
    named = {name for model in PARAMETERS.values() for name in given(model, flags)}
    fitting = (kind for kind, model in PARAMETERS.items() if named <= model.model_fields.keys())
    return next(fitting, "md")


def _espresso_structure(file: str, flags: Mapping[str, Any]) -> Atoms | None:
    with suppress(InputError):
        atoms = read_structure(file, **structure_options(flags))
        if atoms.info["format"] == "pw.x input":
            return atoms
    return None
