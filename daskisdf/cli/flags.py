"""The commands' flags. Those of settings and job parameters are made from their models."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
from ase.data import chemical_symbols

from daskisdf.cli.remedy import with_command
from daskisdf.cli.sections import WIDTH
from daskisdf.errors import InputError, SettingsError
from daskisdf.jobs.parameters import PARAMETERS
from daskisdf.settings import Switch, UserModel, UserSettings
from daskisdf.settings.atoms import KMesh, Moments
from daskisdf.settings.electrons import AutoOrOff
from daskisdf.settings.model import given as given
from daskisdf.settings.values import ByElement, Points, Triple
from daskisdf.units import is_unit, split_quantity

# Whether a further word belongs to the value whose words so far are given.
Continues = Callable[[list[str], str], bool]


def _is_number(word: str) -> bool:
    try:
        return not split_quantity(word, "")[1]
    except InputError:
        return False


def _with_unit(words: list[str], word: str) -> bool:
    return _is_number(words[-1]) and is_unit(word)


def _three_numbers(words: list[str], word: str) -> bool:
    return len(words) < 3 and _is_number(words[-1].rstrip(",")) and _is_number(word.rstrip(","))


def _numbers(words: list[str], word: str) -> bool:
    return _is_number(word.rstrip(",;"))


def _cell_numbers(words: list[str], word: str) -> bool:
    return _is_number(words[-1]) and (_is_number(word) or is_unit(word))


def _elements(words: list[str], word: str) -> bool:
    return word.capitalize() in chemical_symbols


def _by_element(words: list[str], word: str) -> bool:
    return "=" in word and _elements(words, word.split("=")[0])


def _mesh(words: list[str], word: str) -> bool:
    if "=" in words[0]:
        return "=" in word or _is_number(word.rstrip(","))
    return _three_numbers(words, word)


def _moments(words: list[str], word: str) -> bool:
    return _by_element(words, word) or _is_number(word.rstrip(","))


def _is_symmetry(word: str) -> bool:
    """Whether the word is a value of --symmetry, which may also stand alone."""
    try:
        return UserSettings.read("symmetry", word) is not None
    except InputError:
        return False


_CONTINUES: dict[type, Continues] = {
    Triple: _three_numbers,
    Points: _numbers,
    KMesh: _mesh,
    ByElement: _by_element,
    Moments: _moments,
}


class Flag(click.Option):
    """An option with its heading in the help. It is None unless given."""

    def __init__(
        self, *names: str, section: str, continues: Continues = _with_unit, **details: Any
    ) -> None:
        super().__init__(names, default=None, **details)
        self.section = section
        self.continues = continues


class Command(click.Command):
    """Lists flags under headings, and takes `--ecut 20 Ha` and `--kpts 2 2 2` without quotes.

    Every command has `--log`.
    """

    def __init__(self, *arguments: Any, **details: Any) -> None:
        super().__init__(*arguments, **details)
        self.params = [*self.params, _LOG]

    def invoke(self, ctx: click.Context) -> Any:
        if (log := ctx.params.pop("log")) is not None:
            ctx.meta["log"] = log
            ctx.obj.log_to(_log_file(log, ctx.params))
        try:
            return super().invoke(ctx)
        except SettingsError as error:
            raise InputError(with_command(error, ctx)) from None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        valued = {
            name: flag
            for flag in self.params
            if isinstance(flag, Flag) and not flag.is_flag
            for name in flag.opts
        }
        joined, rest = [], list(args)
        while rest and rest[0] != "--":
            name, equals, value = (word := rest.pop(0)).partition("=")
            if name.lower() == "--symmetry" and (equals or (rest and _is_symmetry(rest[0]))):
                is_on = UserSettings.read("symmetry", value if equals else rest.pop(0))
                word = "--symmetry" if is_on else "--no-symmetry"
            flag = valued.get(name.lower().replace("_", "-"))
            if flag is None or not (equals or rest):
                joined.append(word)
                continue
            if not equals and rest[0].startswith("--"):
                raise click.UsageError(f"{name} needs a value.", ctx)
            words = [value if equals else rest.pop(0)]
            while rest and flag.continues(words, rest[0]) and not Path(rest[0]).is_file():
                words.append(rest.pop(0))
            joined += [name, " ".join(words)]
        return super().parse_args(ctx, joined + rest)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [flag for flag in self.params if isinstance(flag, Flag)]
        for section in dict.fromkeys(flag.section for flag in flags):
            members = (flag for flag in flags if flag.section == section)
            with formatter.section(section):
                formatter.write_dl([row for m in members if (row := m.get_help_record(ctx))])


def model_flags(section: str, *models: type[UserModel]) -> list[Flag]:
    """A flag for each field. One that the models describe differently gets the last's help."""
    homes = {name: model for model in models for name in model.model_fields}
    flags = [_field_flag(section, model, name) for name, model in homes.items()]
    # Flags of their own, since of two names for one flag click would keep the last in silence.
    for alias, name in (pair for model in models for pair in model.aliases.items()):
        text = f"Another name for {_flag_of(name)}."
        flags.append(Flag(_flag_of(alias), section=section, metavar="NUMBER", help=text))
    return flags


def place_of(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `connect`, from the flags in `PLACE`."""
    place = {name: flags[name] for name in ("scheduler", "workers", "cluster")}
    if place["cluster"] is not None:
        from daskisdf.cluster.description import Description
        from daskisdf.io.tables import read_table

        place["cluster"] = read_table(place["cluster"], Description)
    return place


def _log_file(name: str, others: Mapping[str, Any]) -> Path:
    """Refuse a log that would be written into an input, a result or a store."""
    path = Path(name).expanduser().resolve()
    for key in ("file", "frames", "out", "output", "store", "start_from", "cluster"):
        if others.get(key) and path.is_relative_to(Path(others[key]).expanduser().resolve()):
            raise InputError(f"The log {name} would be written into {others[key]}. Rename it.")
    return path


def _flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _field_flag(section: str, model: type[UserModel], name: str) -> Flag:
    flag, kind = _flag_of(name), model.kind(name)
    default, description = model.default_text(name), model.model_fields[name].description
    if isinstance(kind, Switch | AutoOrOff):
        return Flag(f"{flag}/--no-{flag[2:]}", section=section, help=description)
    metavar = kind.metavar if kind else None
    if metavar and len(f"  {flag} {metavar}") > WIDTH:
        metavar, description = "NAME", f"{description} One of {metavar.replace('|', ', ')}."
    details: dict[str, Any] = {
        "metavar": metavar,
        "help": f"{description} Default: {default}." if default else description,
        "continues": _CONTINUES.get(type(kind), _with_unit),
    }
    if isinstance(kind, ByElement):
        details |= {"multiple": True, "callback": _joined}
    return Flag(flag, section=section, **details)


def _joined(ctx: click.Context, flag: click.Parameter, values: tuple[str, ...]) -> str | None:
    return ",".join(values) or None


SETTINGS = model_flags("Settings", UserSettings)
ANY_JOB = model_flags("Job", *PARAMETERS.values())

STRUCTURE = [
    Flag(
        "--cell",
        section="Structure",
        metavar="NUMBERS",
        continues=_cell_numbers,
        help="A box: 1 or 3 lengths, 3 lengths and 3 angles, or 9 components, in angstrom.",
    ),
    Flag(
        "--vacuum",
        section="Structure",
        metavar="LENGTH",
        help="A box that leaves this much space on each side of a molecule.",
    ),
    Flag(
        "--frame",
        section="Structure",
        type=int,
        help="Which frame of a file with many, counted from 0. Default: the last.",
    ),
    Flag(
        "--species",
        section="Structure",
        metavar="ELEMENTS",
        continues=_elements,
        help="The elements of a POSCAR that names none, in its order.",
    ),
]

_WHERE = "Where it runs (default: on threads in this process)"
PLACE = [
    Flag("--workers", section=_WHERE, type=int, help="Start this many local worker processes."),
    Flag("--scheduler", section=_WHERE, metavar="ADDRESS", help="Use a running Dask scheduler."),
    Flag("--cluster", section=_WHERE, metavar="FILE", help="Start workers in a batch queue."),
]

JSON = Flag("--json", section="Output", is_flag=True, help="Print the result as one JSON object.")
QUIET = Flag("-q", "--quiet", section="Output", is_flag=True, help="Show no progress.")
VERBOSE = Flag("-v", "--verbose", section="Output", is_flag=True, help="Show every SCF iteration.")
OUTPUT = [JSON, QUIET, VERBOSE]
_LOG = Flag("--log", section="Output", metavar="FILE", help="Append all output to this file too.")
OUT_FILE = Flag("-o", "--output", section="Output", metavar="FILE", help="The same as OUT.")
OVERWRITE = Flag("--overwrite", section="Output", is_flag=True, help="Replace what is there.")
