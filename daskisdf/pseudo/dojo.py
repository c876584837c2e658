"""PseudoDojo's standard table by name. Its index is in the package; its files are fetched once."""

import hashlib
import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path

from daskisdf.errors import InputError, SettingsError
from daskisdf.pseudo.potential import PseudoSource
from daskisdf.settings.values import CUTOFF_HINTS, spelling

logger = logging.getLogger(__name__)

NAME = "pseudodojo"
CREDIT = (
    "PseudoDojo is by its authors, under CC BY 4.0. Cite van Setten et al., Comput. Phys. Commun. "
    "226, 39 (2018), and Hamann, Phys. Rev. B 88, 085117 (2013)."
)
_REPOSITORY = (
    "https://raw.githubusercontent.com/PseudoDojo/ONCVPSP-PBE-SR/"
    "823b18f7701b6303e0e69114eaa645173f706600"
)
_TIMEOUTS = (10, 60)  # s to connect, which a firewall may never answer, and between two packets


@dataclass(frozen=True)
class Entry:
    """An element's line of the index. `hints` are cutoffs in Ha; `path` is in the repository."""

    valence: float
    hints: Mapping[str, float]
    path: str
    sha256: str

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256


@cache
def index() -> Mapping[str, Entry]:
    lines = files(__package__).joinpath("dojo.txt").read_text("ascii").splitlines()
    entries = {}
    for symbol, valence, *hints, path, sha256 in (x.split() for x in lines if x[0] != "#"):
        cutoffs = dict(zip(CUTOFF_HINTS, map(float, hints), strict=True))
        entries[symbol] = Entry(float(valence), cutoffs, path, sha256)
    return entries


def entry(symbol: str) -> Entry:
    if symbol not in index():
        raise InputError(
            f"PseudoDojo's table has no {symbol}: it covers H to Rn, without Ce to Yb and At. "
            f"Name a pseudopotential for each element, as in {symbol}=GTH-PBE,O={NAME}."
        )
    return index()[symbol]


def offer(
    cause: str, symbols: Iterable[str], changes: Mapping[str, object] | None = None
) -> InputError:
    """The refusal of other pseudopotentials, with the settings that run on these instead."""
    if absent := sorted(set(symbols) - index().keys()):
        return InputError(
            f"{cause} PseudoDojo's table lacks {', '.join(absent)}. Give norm-conserving files, or "
            "take the built-in pseudopotentials, gth-pbe, with a far higher ecut."
        )
    aim = "run on PseudoDojo's pseudopotentials at their own cutoff, with another total energy"
    return SettingsError(
        cause, aim, {"pseudopotentials": NAME, "ecut": "normal", **(changes or {})}
    )


def is_named_by(choice: str) -> bool:
    """Whether `choice` means the table. A user's own folder of that name stays a folder."""
    if not os.path.isdir(choice):  # noqa: PTH112 (never raises)
        return spelling(choice).replace("_", "") == NAME
    return Path(choice).name == NAME and Path(choice).resolve() == folder().resolve()


def folder() -> Path:
    """Where the files are kept: under DASKISDF_DATA, or else in the user's cache."""
    if data := os.environ.get("DASKISDF_DATA"):
        return Path(os.path.expanduser(data), NAME).absolute()  # noqa: PTH111 (never raises)
    import pooch

    return pooch.os_cache("daskisdf") / NAME


def source(symbol: str) -> PseudoSource:
    """The element's file, which is fetched if it is absent."""
    known, path = entry(symbol), _path(symbol)
    if (content := _content(path)) is None:
        fetch(symbol)
        logger.info("Fetched %s. %s", path, CREDIT)
        content = path.read_bytes()
    if not known.matches(content):
        raise InputError(
            f"{path} is damaged, or is not PseudoDojo's file: its SHA-256 checksum differs. "
            f"`daskisdf fetch {symbol}` replaces it. Keep your own files in another folder."
        )
    return PseudoSource(f"{NAME}/{path.name}", content.decode("ascii"))


def lacking(symbols: Iterable[str]) -> list[str]:
    """The elements whose files are absent or damaged."""
    return [each for each in symbols if not entry(each).matches(_content(_path(each)) or b"")]


def _path(symbol: str) -> Path:
    return folder() / f"{symbol}.upf"


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check DASKISDF_DATA and the permissions."
        ) from None


def fetch(symbol: str) -> None:
    """Download the element's file. It takes its place only when it is whole and checked."""
    import pooch
    from requests import exceptions

    known, path = entry(symbol), _path(symbol)
    url = f"{os.environ.get('DASKISDF_PSEUDODOJO_URL', '').rstrip('/') or _REPOSITORY}/{known.path}"
    download = pooch.HTTPDownloader(timeout=_TIMEOUTS)
    chatter = pooch.get_logger()
    was_disabled, chatter.disabled = chatter.disabled, True
    again = "Nothing was kept. Try again"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        pooch.retrieve(url, f"sha256:{known.sha256}", path.name, path.parent, downloader=download)
        path.chmod(0o644)  # pooch's is private, and a group may share the folder
        return
    except exceptions.HTTPError as error:
        cause = f"the server answered {str(error).partition(' for url')[0]}. {again}"
    except (exceptions.ChunkedEncodingError, exceptions.ContentDecodingError):
        cause = f"the download broke off. {again}"
    except exceptions.RequestException as error:
        cause = (
            f"the server cannot be reached ({type(error).__name__}). Compute nodes often have no "
            "network: run `daskisdf fetch` first on a machine that has one, such as the login "
            "node, with DASKISDF_DATA set to a folder that both can read"
        )
    except OSError as error:
        cause = (
            f"the folder cannot be written ({error.strerror}). Set DASKISDF_DATA to one that can"
        )
    except ValueError:
        cause = f"what came has the wrong SHA-256 checksum. {again}, or look for a proxy in between"
    finally:
        chatter.disabled = was_disabled
    raise InputError(
        f"PseudoDojo's file for {symbol} is not at {path}, and could not be fetched from {url}: "
        f"{cause}."
    )
