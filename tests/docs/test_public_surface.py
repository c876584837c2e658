"""What a release has made public stays. Record new names at each release; never take one out."""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import click

from daskisdf.cli import main

ROOT = Path(__file__).parents[2]
RELEASED = json.loads((ROOT / "tests" / "data" / "public-surface.json").read_text())
MODULES = ("daskisdf", "daskisdf.analysis", "daskisdf.isdf")


def arguments_of(thing):
    """Those that may be passed by position come with their place."""
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Exception)):
        return []
    return [
        f"{place}:{each.name}" if each.kind is each.POSITIONAL_OR_KEYWORD else each.name
        for place, each in enumerate(inspect.signature(thing).parameters.values())
    ]


def surface():
    found = {
        f"{module}.{name}": arguments_of(getattr(import_module(module), name))
        for module in MODULES
        for name in import_module(module).__all__
    }
    context = click.Context(main)
    for command in main.list_commands(context):
        parameters = main.get_command(context, command).params
        flags = [flag for each in parameters for flag in (*each.opts, *each.secondary_opts)]
        found[f"daskisdf {command}"] = flags
    return {name: sorted(words) for name, words in found.items()}


def test_no_released_name_argument_or_flag_is_gone():
    found = surface()
    assert RELEASED.keys() <= found.keys()
    gone = {name: set(words.split()) - set(found[name]) for name, words in RELEASED.items()}
    assert not {name: words for name, words in gone.items() if words}


def test_the_api_reference_has_every_public_name():
    entries = set(re.findall(r"^::: (.*)", (ROOT / "docs" / "api.md").read_text(), re.M))
    names = {f"daskisdf.{name}" for name in import_module("daskisdf").__all__ if name[0] != "_"}
    assert entries == names | set(MODULES[1:])


def test_the_manual_lists_exactly_the_public_names():
    section = (ROOT / "docs" / "python.md").read_text().partition("## What is public")[2]
    rows = [re.findall(r"`([\w.]+)`", line) for line in section.splitlines() if line[:1] == "|"]
    listed = {row[0]: set(row[1:]) for row in rows if row}
    assert listed == {module: set(import_module(module).__all__) for module in MODULES}
