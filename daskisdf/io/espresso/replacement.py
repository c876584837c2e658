"""A pw.x input on other pseudopotentials than those that it names."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from daskisdf.errors import InputError, SettingsError
from daskisdf.io.espresso.functionals import our_functional
from daskisdf.io.espresso.potentials import own_files
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.pseudo import dojo, named_source, parse
from daskisdf.pseudo.upf import is_upf, valence_and_functional
from daskisdf.settings import UserSettings

# As the libraries name their files: Si.pz-vbc.UPF, si_pbesol_v1.uspp.F.UPF, Si_ONCV_PBE-1.2.upf.
_FUNCTIONAL_IN_NAME = re.compile(
    r"(?<![a-z])(pz|lda|pbesol|revpbe|pbe|blyp|pw91|bp|tpss|scan|wc)(?![a-z])", re.IGNORECASE
)


def own_valences(found: PwInput, folder: Path) -> dict[str, float]:
    """The valence in each of the input's own files that is at hand, ultrasoft and PAW included."""
    facts = {symbol: _facts(symbol, path) for symbol, (_, path) in own_files(found, folder).items()}
    return {symbol: each[0] for symbol, each in facts.items() if each}


def own_functionals(found: PwInput, folder: Path) -> set[str]:
    """What the input's own files were made for: by their headers, or else by their names."""
    names = set()
    for symbol, (file, path) in own_files(found, folder).items():
        named = _FUNCTIONAL_IN_NAME.search(Path(file).name)
        names.add((_facts(symbol, path) or (0, named[1] if named else ""))[1])
    return {our_functional(name) or " ".join(name.split()) for name in names if name}


def replacement_notes(
    found: PwInput, folder: Path, overrides: Mapping[str, Any], xc: str
) -> list[str]:
    """A note if the functional has changed along with the pseudopotentials."""
    if not overrides.get("pseudopotentials") or _names_functional(found, overrides):
        return []
    others = " and ".join(sorted(own_functionals(found, folder) - {xc}))
    note = f"The input's own pseudopotentials would give {others}, not {xc}; --xc chooses."
    return [note] if others else []


def offer(
    error: SettingsError,
    found: PwInput,
    symbols: set[str],
    folder: Path,
    overrides: Mapping[str, Any],
) -> InputError:
    """The refusal of the input's pseudopotentials, with all that it takes to run on PseudoDojo."""
    cause, changes = error.args[0], dict[str, Any].fromkeys(["density_cutoff", "grid"])
    if isinstance(hint := UserSettings.read("ecut", overrides.get("ecut")), str):
        changes["ecut"] = hint
    if str(overrides.get("exchange_cutoff")).lower() not in ("auto", "full"):
        changes["exchange_cutoff"] = None
    if not _names_functional(found, overrides):
        made_for = own_functionals(found, folder)
        is_ours = len(made_for) == 1 and made_for <= set(UserSettings.kind("xc").words)  # type: ignore[union-attr]
        changes["xc"] = min(made_for) if is_ours else "PBE"
        cause += " Without input_dft the functional is that of the pseudopotentials: "
        cause += f"{' and '.join(sorted(made_for)) or 'unknown'}."
        cause += " PBE is offered in its place." * (not is_ours)
    return dojo.offer(cause, symbols, changes)


def _names_functional(found: PwInput, overrides: Mapping[str, Any]) -> bool:
    return "xc" in overrides or found.word("input_dft", "none") != "none"


def _facts(symbol: str, path: str | None) -> tuple[float, str] | None:
    with suppress(ValueError):
        if path and is_upf((source := named_source(symbol, path)).text):
            return valence_and_functional(source.text)
        if path:
            return parse(symbol, source).valence, parse(symbol, source).functional
    return None
