"""From the `pseudopotentials` setting to one checked pseudopotential per element."""

import logging
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from ase.data import atomic_numbers

from daskisdf.errors import InputError, SettingsError
from daskisdf.pseudo import dojo
from daskisdf.pseudo.files import file_in_folder, read_source
from daskisdf.pseudo.gth import read_gth
from daskisdf.pseudo.potential import Pseudopotential, PseudoSource
from daskisdf.pseudo.tables import entry_names, table_entry
from daskisdf.pseudo.upf import AugmentedError, is_upf, read_upf
from daskisdf.settings import Settings

logger = logging.getLogger(__name__)

# The families that suit each functional; the first names its default table. GTH-PBESol holds boron
# alone, and PBE's pseudopotentials are the usual choice for its revisions.
_FAMILIES: dict[str, tuple[str, ...]] = {"LDA": ("LDA",), "HF": ("PBE", "HF")}
_FAMILIES |= dict.fromkeys(["BLYP", "B3LYP", "B3LYP5", "B3LYP-V1R"], ("BLYP",))
_FAMILIES |= dict.fromkeys(["PBEsol", "HSEsol"], ("PBE", "PBESOL"))
_FAMILIES |= dict.fromkeys(["revPBE", "revPBE0"], ("PBE", "REVPBE"))


def find_sources(symbols: Iterable[str], settings: Settings) -> dict[str, PseudoSource]:
    """The source of each element. Whatever cannot be used is refused here."""
    families = _FAMILIES.get(settings.xc, ("PBE",))
    chosen = settings.pseudopotentials
    sources, symbols = {}, sorted(set(symbols))
    for symbol in symbols:
        choice = chosen if isinstance(chosen, str) else (chosen or {}).get(symbol)
        source = named_source(symbol, choice) if choice else _default(symbol, families[0])
        try:
            family = parse(symbol, source).family
        except SettingsError as error:
            raise dojo.offer(error.args[0], symbols, _resets(settings)) from None
        if family is not None and family not in families:
            _warn_once(symbol, source, family, settings.xc)
        sources[symbol] = source
    return sources


def _resets(settings: Settings) -> dict[str, str]:
    """The values that undo the settings, perhaps a job file's, that are tied to the cutoff."""
    resets = {name: "none" for name in ("density_cutoff", "grid") if getattr(settings, name)}
    return resets | (
        {} if isinstance(settings.exchange_cutoff, str) else {"exchange_cutoff": "auto"}
    )


@lru_cache(maxsize=128)
def parse(symbol: str, source: PseudoSource) -> Pseudopotential:
    """The pseudopotential that `source` holds, which must be one for `symbol`."""
    try:
        pseudo = (read_upf if is_upf(source.text) else read_gth)(source)
        if pseudo.symbol != symbol:
            raise ValueError(f"it is for the element {pseudo.symbol}")
        if not 0 < pseudo.valence <= atomic_numbers[symbol]:
            raise ValueError(f"it gives {pseudo.valence:g} valence electrons")
    except ValueError as error:
        cause = f"The pseudopotential {source.name} cannot be used for {symbol}: {error}."
        if isinstance(error, AugmentedError):
            raise dojo.offer(cause, [symbol]) from None
        raise InputError(
            f"{cause} Give a norm-conserving file for {symbol}, or in its place {dojo.NAME}, or "
            "gth-pbe for the built-in table."
        ) from None
    return pseudo


@lru_cache(maxsize=128)
def _warn_once(symbol: str, source: PseudoSource, family: str, xc: str) -> None:
    """Sources are looked up to size a run, to start it, and for each new cell."""
    logger.warning(
        "The pseudopotential %s for %s was made for %s, but the functional is %s.",
        *(source.name, symbol, family, xc),
    )


def _default(symbol: str, family: str) -> PseudoSource:
    source = table_entry(symbol, f"GTH-{family}")
    if source is None and family == "BLYP":  # that table has 58 elements; the caller warns
        return _default(symbol, "PBE")
    if source is None:
        raise InputError(
            f"The GTH-{family} table has no pseudopotential for {symbol}. "
            f"Give a norm-conserving UPF or GTH file for {symbol} in pseudopotentials."
        )
    return source


def named_source(symbol: str, choice: str) -> PseudoSource:
    """The source that `choice` names: PseudoDojo, a folder, a file or a GTH entry."""
    if dojo.is_named_by(choice):
        return dojo.source(symbol)
    try:
        path = Path(choice).expanduser()
        if path.is_dir():
            return read_source(symbol, file_in_folder(symbol, path))
        if path.is_file():
            return read_source(symbol, path)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"The pseudopotential {choice} for {symbol} cannot be read: {error}. "
            "Check the path and its permissions."
        ) from None
    source = table_entry(symbol, choice)
    if source is None:
        names = ", ".join(entry_names(symbol)) or "none"
        raise InputError(
            f"The pseudopotential '{choice}' for {symbol} is not in the GTH tables, and there is "
            f"no file or folder {path.absolute()}. Correct the path, or name {dojo.NAME} or "
            f"an entry. The tables have for {symbol}: {names}."
        )
    return source
