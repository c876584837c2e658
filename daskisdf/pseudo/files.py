"""Users' pseudopotential files, and folders of them."""

import gzip
import re
import zlib
from pathlib import Path

from daskisdf.errors import InputError
from daskisdf.pseudo.gth import cp2k_entries, is_pwx_layout
from daskisdf.pseudo.potential import PseudoSource
from daskisdf.pseudo.upf import element_of, is_upf

_MAX_BYTES = 32 * 2**20


def read_source(symbol: str, path: Path) -> PseudoSource:
    """The file's content; from a table in CP2K's layout, only the element's entry."""
    text = _text(path)
    if is_upf(text) or is_pwx_layout(text):
        return PseudoSource(path.name, text)
    entries = cp2k_entries(text)
    own = [(names, entry) for element, names, entry in entries if element == symbol]
    if len(own) > 1:
        raise InputError(
            f"{path} holds {len(own)} entries for {symbol}: "
            f"{', '.join(names[0] for names, _ in own)}. Put the one you want in a file of its own."
        )
    if not own and len(entries) > 1:
        raise InputError(
            f"{path} is neither a UPF file nor a GTH table with an entry for {symbol}. "
            f"Give a norm-conserving UPF or GTH file for {symbol} in pseudopotentials."
        )
    return PseudoSource(path.name, own[0][1] if own else text)


def file_in_folder(symbol: str, folder: Path) -> Path:
    """The one file for the element: found by its name, or failing that by its content."""
    files = [path for path in sorted(folder.iterdir()) if _is_candidate(path)]
    named = re.compile(rf"{symbol}(?![a-z])", re.IGNORECASE)
    found = [path for path in files if named.match(path.name)]
    found = found or [path for path in files if symbol in _elements(_text(path))]
    if not found:
        raise InputError(
            f"The folder {folder} has no UPF or GTH file for {symbol}. Add one, named like "
            f"{symbol}.upf, or name one pseudopotential per element in pseudopotentials."
        )
    if len(found) > 1:
        raise InputError(
            f"The folder {folder} has {len(found)} files for {symbol}: "
            f"{', '.join(path.name for path in found)}. "
            "Name one file per element in pseudopotentials."
        )
    return found[0]


def _is_candidate(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    known = re.search(r"(\.upf|\.gth|-q\d+)$", name)
    return bool(known) and not name.startswith(".") and path.is_file()


def _elements(text: str) -> list[str | None]:
    if is_upf(text):
        return [element_of(text)]
    return [element for element, _, _ in cp2k_entries(text)]


def _text(path: Path) -> str:
    with path.open("rb") as file:
        try:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            content = stream.read(_MAX_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}. Fetch it again.") from None
    if len(content) > _MAX_BYTES:
        raise InputError(
            f"{path} is too large for a pseudopotential: the limit is {_MAX_BYTES // 2**20} MiB. "
            "Check the name."
        )
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return re.sub(r"\r\n?", "\n", content.decode(encoding, "replace"))
