"""The pseudopotential files that a pw.x input names."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from daskisdf.errors import InputError
from daskisdf.io.espresso.structure import Species, read_species
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.io.text import excerpt
from daskisdf.pseudo import Pseudopotential, named_source, parse

# How pw.x, and the pseudopotential files that it reads, spell our functionals.
_FUNCTIONALS = {
    "HSE06": ("hse", "hse06", "sla pw hse pbc"),
    "PBE0": ("pbe0", "pb0x pw pb0x pbc"),
    "PBE": ("pbe", "sla pw pbx pbc", "sla pw pbe pbe"),
    "LDA": ("pz", "lda", "pade", "sla pz"),
    "HF": ("hf",),
}


def find_files(found: PwInput, folder: Path, symbols: set[str]) -> dict[str, str]:
    """The file of each of these elements. `folder` is that of the input."""
    chosen: dict[str, Species] = {}
    for species in (each for each in read_species(found) if each.symbol in symbols):
        if chosen.setdefault(species.symbol, species).file != species.file:
            raise species.line.error(
                f"two pseudopotentials for {species.symbol} are not supported; name one file"
            )
    places = _places(found, folder)
    return {symbol: _locate(species, places) for symbol, species in chosen.items()}


def load(symbols: set[str], choice: str | Mapping[str, str]) -> dict[str, Pseudopotential]:
    names = dict.fromkeys(symbols, choice) if isinstance(choice, str) else choice
    return {
        symbol: parse(symbol, named_source(symbol, names[symbol])) for symbol in sorted(symbols)
    }


def our_functional(name: str) -> str | None:
    words = [word for word in re.findall(r"\w+", name.lower()) if word not in ("nogx", "nogc")]
    return next((xc for xc, names in _FUNCTIONALS.items() if " ".join(words) in names), None)


def functional_of(potentials: Mapping[str, Pseudopotential], notes: list[str]) -> str:
    """Not their family: Perdew-Wang's LDA, for one, has another energy than Perdew-Zunger's."""
    functionals = {our_functional(each.functional) for each in potentials.values()}
    xc = functionals.pop()
    if xc is None or functionals:
        made = ", ".join(
            f"{each.name}: {' '.join(each.functional.split()) or 'none'}"
            for each in potentials.values()
        )
        raise InputError(
            "without input_dft the functional is that of the pseudopotentials, but theirs is not "
            f"supported or not the same in all ({made}). Set input_dft to 'hse', 'pbe0', 'pbe', "
            "'pz' or 'hf'."
        )
    notes.append(f"Without input_dft, the functional is that of the pseudopotentials: {xc}.")
    return xc


def _places(found: PwInput, folder: Path) -> list[str]:
    """Where pw.x would look, then the same place as seen from the input."""
    if entry := found.get("pseudo_dir"):
        given = os.path.expanduser(entry.text.strip())  # noqa: PTH111 (never raises)
        places = [Path(given), folder / given]
    else:
        default = os.environ.get("ESPRESSO_PSEUDO") or os.path.expanduser("~/espresso/pseudo")  # noqa: PTH111
        places = [Path(default), folder]
    return list(dict.fromkeys(str(place.absolute()) for place in places))


def _locate(species: Species, places: list[str]) -> str:
    for place in places:
        path = Path(place, species.file)
        if os.path.isfile(path):  # noqa: PTH113 (never raises)
            return str(path)
    raise InputError(
        f"line {species.line.number}: the pseudopotential {excerpt(species.file)} is not in "
        f"{' or '.join(places)}. Set pseudo_dir, give --pseudopotentials FOLDER, or take the "
        "built-in ones with --pseudopotentials gth-pbe, which changes the total energy."
    )
