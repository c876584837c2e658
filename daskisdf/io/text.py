"""The one place that decodes users' text files, however they were saved."""

import codecs
import gzip
import math
import re
import tomllib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike, fstat
from pathlib import Path
from typing import Any

from daskisdf.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
MAX_TOML_CHARACTERS = 2**20
_START = 16  # bytes, in which binary formats have a zero and text has none

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_FORMATS = {
    b"- of Ulm": "an ASE trajectory; convert it with 'ase convert FILE out.extxyz'",
    b"SQLite format": "an SQLite database; convert it with 'ase convert FILE out.extxyz'",
    b"PK\x03\x04": "a zip archive or an office document; unpack it or save it as plain text",
    b"BZh9": "compressed with bzip2; unpack it",
    b"\xfd7zXZ": "compressed with xz; unpack it",
    b"%PDF": "a PDF document; give a plain text file",
    b"{\\rtf": "a rich text document; save it as plain text",
}
_PLAIN_SPACES = {
    **dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000\f\v", " "),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\u00ad", ""),
}
_PLAIN_SIGNS = {
    **dict.fromkeys("\u2018\u2019\u201a\u201b", "'"),
    **dict.fromkeys("\u201c\u201d\u201e\u201f\u00ab\u00bb", '"'),
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-"),
}
# What is not UTF-8 is a comment or punctuation, so the exact code page does not matter.
_STRAY_BYTES = {chr(0xDC00 + n): bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
# Fortran drops the exponent's letter when the exponent has three digits: 0.1-100.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.I | re.A)
_TOML_TOKEN = re.compile(
    r"""(?P<kept>"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|\#.*)
    |(?<=[=\[,\s])(?:(?P<flag>\.?(?:true|false)\.?)
    |(?P<number>[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?))(?=[ \t]*(?:[,\]}\#]|$))""",
    re.I | re.X | re.M | re.A,
)


def read_text(path: str | PathLike[str]) -> str:
    """The file's text, with Unix line ends and plain quotes, minus signs and spaces."""
    return plain_signs(read_verbatim(path))


def read_verbatim(path: str | PathLike[str]) -> str:
    """The same with quotes and dashes as they stand, since a name in TOML may hold them."""
    return _decode(_read_bytes(Path(path)), path)


def plain_signs(text: str) -> str:
    return _replaced(text, _PLAIN_SIGNS)


def parse_toml(text: str, path: str | PathLike[str]) -> dict[str, Any]:
    """Valid TOML is taken as it stands, but for tabs; else common slips are mended first."""
    if len(text) > MAX_TOML_CHARACTERS:
        raise InputError(f"{path}: a TOML file may hold {MAX_TOML_CHARACTERS} characters at most.")
    text = text.replace("\t", " ")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        text = _TOML_TOKEN.sub(_as_toml, plain_signs(text))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
        raise InputError(
            f"{path} is not valid TOML: {error}: {excerpt(line)}. Write each key once, as "
            'key = value; put text and values with units in quotes (ecut = "20 Ha"); '
            "use a decimal point, and / in paths."
        ) from None


def parse_number(word: str) -> float | None:
    """The finite number that `word` spells, Fortran's 1.0d0 included, or None."""
    match = _NUMBER.fullmatch(word)
    if match is None:
        return None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None


def excerpt(text: str) -> str:
    """A piece of a file for a message: short, quoted, with control characters escaped."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


@contextmanager
def naming(path: str | PathLike[str]) -> Iterator[None]:
    """Put the file's name before the message of any InputError."""
    try:
        yield
    except InputError as error:
        error.args = (f"{path}: {error.args[0]}", *error.args[1:])
        raise


def _read_bytes(path: Path) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            size = fstat(file.fileno()).st_size
            if size <= MAX_FILE_BYTES:  # pipes and compressed files show their size only when read
                stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
                data = stream.read(MAX_FILE_BYTES + 1)
                size = len(data)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give a file.") from None
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}.") from None
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is too large: the limit on file size is {MAX_FILE_BYTES // 2**20} MiB. "
            "If it is a trajectory, save the frame you want in a file of its own."
        )
    return data


def _decode(data: bytes, path: str | PathLike[str]) -> str:
    for magic, what in _BINARY_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {what}.")
    wide = _wide_encoding(data)
    if not wide and b"\0" in data[:_START].rstrip(b"\x1a\0"):
        raise InputError(f"{path} is a binary file. Give a plain text file.")
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            raise InputError(f"{path} is damaged {wide.upper()} text. Save it as UTF-8.") from None
        # Byte by byte, since a file that was edited on two systems may hold both encodings.
        text = _replaced(data.decode("utf-8", "surrogateescape"), _STRAY_BYTES)
    text = text.rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise InputError(f"{path}: line {line} holds a NUL byte, as damaged or binary files do.")
    return _replaced(text, _PLAIN_SPACES)


def _replaced(text: str, table: dict[str, str]) -> str:
    """Like str.translate, which takes many seconds on a large file that is not all ASCII."""
    for old, new in table.items():
        text = text.replace(old, new)
    return text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 3:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_toml(match: re.Match[str]) -> str:
    if match["flag"]:
        return match["flag"].strip(".").lower()
    word = match["number"]
    if word and not word.lstrip("+-").isdigit() and (value := parse_number(word)) is not None:
        return repr(value)
    return match[0]
