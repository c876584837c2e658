"""Any input as a job: a TOML job file, a pw.x input or a bare structure, told by content."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.structures.reading import boxed, format_of, parse_structure, read_structure
from daskisdf.io.tables import at_key, check_keys
from daskisdf.io.text import excerpt, naming, parse_toml, plain_signs, read_verbatim
from daskisdf.settings import (
    Choice,
    Settings,
    Text,
    UserModel,
    UserSettings,
    apply_moments,
    with_plain_mesh,
)
from daskisdf.settings.values import nearest, spelling

STRUCTURE_OPTIONS = ("cell", "vacuum", "frame", "species")
_OWN_KEYS = ("command", "structure", *STRUCTURE_OPTIONS)
_FOREIGN_KEYS = {
    **dict.fromkeys(["calculation", "job", "task", "type", "kind", "run"], "command"),
    **dict.fromkeys(["file", "input", "atoms", "geometry", "poscar"], "structure"),
}


@dataclass(frozen=True)
class JobInput:
    """`settings` and `parameters` hold values as users write them; `notes` are for the user.

    `format` is "job", "pw.x" or "structure". `settings` already holds the overrides.
    """

    command: str | None
    atoms: Atoms
    settings: dict[str, Any]
    parameters: dict[str, Any]
    notes: list[str]
    format: str


def read_job(
    path: str | os.PathLike[str],
    *,
    models: Mapping[str, type[UserModel]] | None = None,
    command: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    **structure_options: Any,
) -> JobInput:
    """Read the input at `path`.

    Args:
        models: The parameters of each command, against which a job file's keys are checked.
        command: What is to be run, if the user has said so beside the file.
        overrides: Settings and parameters given beside the file, under their own names.
        structure_options: As for `read_structure`. They override those of a job file.
    """
    verbatim, folder = read_verbatim(path), Path(path).expanduser().parent
    text = plain_signs(verbatim)
    overrides = overrides or {}
    options = {name: value for name, value in structure_options.items() if value is not None}
    if _is_job_file(path, text):
        table = parse_toml(verbatim, path)
        with naming(path):
            return _from_table(table, text, folder, models or {}, overrides, options)
    with naming(path):
        atoms = parse_structure(text, **options)
        notes, overrides = list(atoms.info.get("notes", ())), _beside_atoms(overrides, atoms)
        if atoms.info["format"] != "pw.x input":
            settings = atoms.info.get("settings", {}) | _settings_in(overrides)
            return JobInput(None, atoms, _plain_cutoff(settings, atoms), {}, notes, "structure")
        from daskisdf.io.espresso.translation import translate  # loads the pseudopotential readers

        command, settings, parameters, more = translate(text, atoms, folder, command, overrides)
        return JobInput(command, atoms, settings, parameters, notes + more, "pw.x")


def job_of_atoms(atoms: Atoms, overrides: Mapping[str, Any], **structure_options: Any) -> JobInput:
    """As `read_job`, for a copy of `atoms`."""
    for name in ("frame", "species"):
        if structure_options.pop(name, None) is not None:
            raise InputError(f"{name} is for reading a file. Leave it out.")
    atoms = boxed(atoms, **structure_options)
    settings = atoms.info.get("settings", {}) | _settings_in(_beside_atoms(overrides, atoms))
    return JobInput(None, atoms, _plain_cutoff(settings, atoms), {}, [], "structure")


def _is_job_file(path: str | os.PathLike[str], text: str) -> bool:
    if format_of(text) is not None:
        return False
    has_keys = re.search(r"""^[ \t]*["']?(structure|command|ecut)["']?[ \t]*=""", text, re.I | re.M)
    return bool(has_keys) or Path(path).suffix.lower() == ".toml"


def _from_table(
    table: dict[str, Any],
    text: str,
    folder: Path,
    models: Mapping[str, type[UserModel]],
    overrides: Mapping[str, Any],
    options: Mapping[str, Any],
) -> JobInput:
    values = _flatten(table)
    own = {name: values.pop(name) for name in _OWN_KEYS if name in values}
    settings = {name: values.pop(name) for name in UserSettings.names() if name in values}
    settings = {k: v for k, v in settings.items() if Settings.aliases.get(k, k) not in overrides}
    command = _command(own.get("command"), values, text, models)
    check_keys(text, settings, UserSettings)
    if command in models:
        check_keys(text, {k: v for k, v in values.items() if k not in overrides}, models[command])
    settings = UserSettings.named(settings)
    if "pseudopotentials" in settings:
        settings["pseudopotentials"] = _anchored(settings["pseudopotentials"], folder)
    if start := UserSettings.read("start_from", settings.get("start_from")):
        settings["start_from"] = _beside(folder, start)
    if "store" in values:
        values["store"] = _beside(folder, Text().read(values["store"], "store"))

    if "structure" not in own:
        raise InputError('the job names no structure. Add a line such as structure = "POSCAR".')
    chosen = {name: own[name] for name in STRUCTURE_OPTIONS if name in own}
    if options.keys() & {"cell", "vacuum"}:
        chosen = {name: value for name, value in chosen.items() if name not in ("cell", "vacuum")}
    structure = _beside(folder, Text().read(own["structure"], "structure"))
    atoms = read_structure(structure, **(chosen | dict(options)))
    notes = list(atoms.info.get("notes", ()))
    if atoms.info["format"] == "pw.x input":
        notes.append("Only the structure is taken from the pw.x input, and none of its settings.")
    with at_key(text, "moments"):
        settings = apply_moments(settings, atoms)
    # A dictionary of k-points sets the shift too, so each source's is read by itself.
    settings = atoms.info.get("settings", {}) | with_plain_mesh(settings, atoms)
    overrides = _settings_in(_beside_atoms(overrides, atoms))
    return JobInput(
        command, atoms, _plain_cutoff(settings | overrides, atoms), values, notes, "job"
    )


def _plain_cutoff(values: dict[str, Any], atoms: Atoms) -> dict[str, Any]:
    if "ecut" not in values:
        return values
    from daskisdf.pseudo import with_plain_cutoff  # late: `check` of a structure needs none

    return with_plain_cutoff(values, atoms.symbols)


def _beside_atoms(values: Mapping[str, Any], atoms: Atoms) -> dict[str, Any]:
    return with_plain_mesh(apply_moments(values, atoms), atoms)


def _settings_in(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name in Settings.model_fields}


def _flatten(table: dict[str, Any]) -> dict[str, Any]:
    """One level of keys in their own spelling. A table [md] also says what the command is."""
    values: dict[str, Any] = {}
    pairs = list(table.items())
    for key, value in pairs:
        name = spelling(key)
        if name in ("settings", "scf", "relax", "md") and isinstance(value, dict):
            pairs += [*value.items(), *([("command", name)] if name != "settings" else [])]
        elif name in values and not (name == "command" and spelling(str(values[name])) == value):
            raise InputError(f"{name} is given twice. Keep one.")
        else:
            values[name] = value
    return values


def _command(
    stated: Any, parameters: Mapping[str, Any], text: str, models: Mapping[str, type[UserModel]]
) -> str:
    """The stated command, or else the only one that takes these parameters."""
    with at_key(text, "command"):
        command = None if stated is None else Choice("scf", "relax", "md").read(stated, "command")
    takers = {kind: set(model.model_fields) for kind, model in models.items()}
    for name in parameters if takers else ():
        owners = [kind for kind, names in takers.items() if name in names]
        with at_key(text, name):
            if not owners:
                raise InputError(f"there is no key {excerpt(name)}. {_advice(name, models)}")
            if command and command not in owners:
                raise InputError(
                    f"{name} belongs to {' and '.join(owners)}, but the command is {command}. "
                    "Remove it, or change the command."
                )
    fitting = [kind for kind, names in takers.items() if parameters.keys() <= names]
    if command or "scf" in fitting or not parameters:
        return command or "scf"
    if len(fitting) != 1:
        raise InputError('the job does not say what to run. Add command = "scf", "relax" or "md".')
    return fitting[0]


def _advice(name: str, models: Mapping[str, type[UserModel]]) -> str:
    if name in ("workers", "scheduler", "cluster"):
        return f"Where a job runs is not part of it: give --{name} on the command line."
    groups: list[type[UserModel]] = [UserSettings, *models.values()]
    valid = [*_OWN_KEYS, *(key for group in groups for key in group.names())]
    foreign = {key: ours for group in groups for key, ours in group.foreign_names.items()}
    guess = (foreign | _FOREIGN_KEYS).get(name) or nearest(name, valid)
    return f"Did you mean {guess!r}?" if guess else f"The keys are {', '.join(sorted(set(valid)))}."


def _beside(folder: Path, name: str) -> str:
    return str(folder / os.path.expanduser(name))  # noqa: PTH111 (Path's raises on a lost home)


def _anchored(choice: Any, folder: Path) -> Any:
    """Pseudopotential paths as seen from the job file. Names of table entries stay as they are."""

    def anchor(name: str) -> str:
        path = _beside(folder, name)
        is_path = os.path.lexists(path) or re.search(r"/|\.(upf|gth|gz)$", name, re.I)
        return str(Path(path).absolute()) if is_path else name

    choice = Settings.read("pseudopotentials", choice)
    if isinstance(choice, dict):
        return {element: anchor(name) for element, name in choice.items()}
    return choice and anchor(choice)
