"""The keys of a TOML file, checked one at a time so that a message can name the line."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from typing import Any

from daskisdf.errors import InputError
from daskisdf.io.text import naming, parse_toml, read_verbatim
from daskisdf.settings import UserModel
from daskisdf.settings.values import spelling


def read_table(path: str | PathLike[str], model: type[UserModel]) -> dict[str, Any]:
    """The file's TOML, in which each key is a field of `model` with a value of its kind."""
    text = read_verbatim(path)
    table = parse_toml(text, path)
    with naming(path):
        check_keys(text, table, model)
    return table


def check_keys(text: str, values: Mapping[str, Any], model: type[UserModel]) -> None:
    """Refuse each value that is wrong whatever the others are. `text` is the file's."""
    for key, value in values.items():
        with at_key(text, key):
            (name,) = model.named({key: value})
            model.read(name, value)


@contextmanager
def at_key(text: str, key: str) -> Iterator[None]:
    """Put the line that sets `key` before the message of any InputError."""
    try:
        yield
    except InputError as error:
        for number, line in enumerate(text.split("\n"), start=1):
            if spelling(line.partition("=")[0][:200].strip(" \t\"'[]")) == spelling(key):
                raise InputError(f"line {number}: {error}") from None
        raise
