"""The pseudopotential files that a pw.x input names."""

import os
from collections.abc import Mapping
from pathlib import Path

from daskisdf.errors import InputError
from daskisdf.io.espresso.structure import Species, read_species
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.io.text import excerpt
from daskisdf.pseudo import Pseudopotential, parse
from daskisdf.pseudo.sources import _chosen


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
    return {symbol: parse(symbol, _chosen(symbol, names[symbol])) for symbol in sorted(symbols)}


def functional_of(potentials: Mapping[str, Pseudopotential], notes: list[str]) -> str:
    families = {potential.family for potential in potentials.values()}
    if families not in ({"PBE"}, {"LDA"}):
        made = ", ".join(f"{each.name}: {each.family or 'none'}" for each in potentials.values())
        raise InputError(
            "without input_dft the functional is that of the pseudopotentials, but theirs is not "
            f"supported or not the same in all ({made}). Set input_dft."
        )
    xc = str(families.pop())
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
        f"{' or '.join(places)}. Set pseudo_dir, or take the built-in ones with "
        "--pseudopotentials gth-pbe, which changes the total energy."
    )
