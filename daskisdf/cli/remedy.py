"""A refusal that other settings would lift, as the command line that has them."""

import shlex
from collections.abc import Iterator, Mapping
from typing import Any

import click

from daskisdf.errors import SettingsError


def with_command(error: SettingsError, ctx: click.Context, name: str | None = None) -> str:
    """The error's message, ending in the command as it was given but for the changes.

    `name` is another command to give the same flags to.
    """
    cause, aim, changes = error.args
    if not changes.keys() <= ctx.params.keys():
        return str(error)
    values = ctx.params | {"log": ctx.meta.get("log")} | changes
    arguments = [each for each in ctx.command.params if isinstance(each, click.Argument)]
    words = ["daskisdf", name or str(ctx.command.name)]
    words += [_as_path(path) for each in arguments if (path := values[each.name])]
    words += [word for flag in ctx.command.params for word in _words(flag, values)]
    return f"{cause}\nTo {aim}:\n\n  {shlex.join(words)}"


def _as_path(value: object) -> str:
    return f"./{value}" if str(value).startswith("-") else str(value)


def _words(flag: click.Parameter, values: Mapping[str, Any]) -> Iterator[str]:
    value = values.get(flag.name or "")
    if not isinstance(flag, click.Option) or value is None:
        return
    if not flag.is_flag:
        yield from (flag.opts[-1], str(value))
    elif value or flag.secondary_opts:
        yield (flag.opts if value else flag.secondary_opts)[-1]
