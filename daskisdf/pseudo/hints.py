"""The cutoffs low, normal and high, which PseudoDojo gives for each of its files."""

from collections.abc import Iterable, Mapping
from typing import Any

from daskisdf.errors import InputError, SettingsError
from daskisdf.pseudo import dojo
from daskisdf.pseudo.sources import named_source
from daskisdf.settings import UserSettings


def with_plain_cutoff(values: Mapping[str, Any], symbols: Iterable[str]) -> dict[str, Any]:
    """User values, with a hint as `ecut` turned into the largest such hint among the elements."""
    hint = UserSettings.read("ecut", values.get("ecut"))
    if not isinstance(hint, str):
        return dict(values)
    chosen, elements = UserSettings.read("pseudopotentials", values.get("pseudopotentials")), []
    symbols = set(symbols)
    for symbol in sorted(symbols):
        choice = chosen if isinstance(chosen, str) else (chosen or {}).get(symbol)
        if not (choice and _is_from_table(symbol, choice)):
            cause = (
                f"ecut = {hint} is a hint of PseudoDojo's, but the pseudopotential of {symbol} is "
                f'{choice or "the built-in GTH one"}. For that, give a cutoff such as "40 Ha".'
            )
            if symbols <= dojo.index().keys():
                raise SettingsError(cause, "take PseudoDojo's", {"pseudopotentials": dojo.NAME})
            raise InputError(cause)
        elements.append(dojo.entry(symbol))
    return {**values, "ecut": f"{max(each.hints[hint] for each in elements):g} Ha"}


def _is_from_table(symbol: str, choice: str) -> bool:
    """By name, or by content: a user's own copy of the file has the same hints."""
    if dojo.is_named_by(choice):
        return True
    known = dojo.index().get(symbol)
    return known is not None and known.matches(named_source(symbol, choice).text.encode())
