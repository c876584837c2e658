"""The command that fetches pseudopotentials ahead of a run."""

import re
from typing import Any

import click
from ase.data import chemical_symbols

from daskisdf.cli.flags import JSON, QUIET, Command
from daskisdf.cli.sections import counted
from daskisdf.cli.terminal import Terminal
from daskisdf.errors import InputError


@click.command(cls=Command, params=[click.Argument(["elements"], nargs=-1), JSON, QUIET])
@click.pass_obj
def fetch(terminal: Terminal, elements: tuple[str, ...], **flags: Any) -> None:
    """Fetch PseudoDojo's pseudopotentials, for runs on nodes that have no network.

    ELEMENTS are symbols such as Si O. Default: all 72, which take 18 MB.
    The files go under the folder DASKISDF_DATA, by default the user's cache.
    """
    from daskisdf.pseudo import dojo

    terminal.quiet = bool(flags["quiet"])
    words = [word for word in elements if word.lower() != dojo.NAME]
    symbols = list(dict.fromkeys(s for word in words for s in _symbols(word)) or dojo.index())
    for symbol in (wanted := dojo.lacking(symbols)):
        terminal.progress(f"Fetching {symbol}")
        dojo.fetch(symbol)
    text = f"{counted(len(symbols), 'file')} checked in {dojo.folder()}; {len(wanted)} fetched now."
    data = {"folder": str(dojo.folder()), "elements": symbols, "fetched": wanted}
    terminal.answer(f"{text}\n{dojo.CREDIT}", data)


def _symbols(word: str) -> list[str]:
    symbols = [part.capitalize() for part in re.split(r"[\s,]+", word.strip(" ,"))]
    if not set(symbols) <= set(chemical_symbols[1:]):
        raise InputError(f"{word!r:.60} is no element. Write `daskisdf fetch Si O`.")
    return symbols
