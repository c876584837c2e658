"""The pseudopotential files that a pw.x input names."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from daskisdf.errors import InputError
from daskisdf.io.espresso.functionals import CHOICES, our_functional
from daskisdf.io.espresso.structure import Species, read_species
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.io.text import excerpt
from daskisdf.pseudo import Pseudopotential, dojo, named_source, parse
from daskisdf.settings import Settings

# As PSlibrary, GBRV, JTH and Vanderbilt's library name their files.
_AUGMENTED_IN_NAME = re.compile(r"paw|rrkjus|uspp|[._-](van|us)[._-]", re.IGNORECASE)


def chosen(
    found: PwInput, symbols: set[str], folder: Path, values: Mapping[str, Any]
) -> str | dict[str, str]:
    """The setting `pseudopotentials`: the input's file, for every element that no flag names.

    `folder` is that of the input.
    """
    choice = Settings.read("pseudopotentials", values.get("pseudopotentials") or None) or {}
    if isinstance(choice, str):
        return choice
    places, first = _places(found, folder), dict[str, Species]()
    wanted = [each for each in read_species(found) if each.symbol in symbols - set(choice)]
    for species in wanted:  # first, since finding the other files would not help
        _refuse_augmented(species, _locate(species, places))
    files = {}
    for species in wanted:
        if first.setdefault(species.symbol, species).file != species.file:
            raise _refusal(
                species, f"two pseudopotentials for {species.symbol} are not supported; name one."
            )
        if not (path := _locate(species, places)):
            raise _refusal(
                species,
                f"the pseudopotential {excerpt(species.file)} is not in {' or '.join(places)}. "
                "Set pseudo_dir, give --pseudopotentials FOLDER, or take the built-in ones with "
                "--pseudopotentials gth-pbe.",
            )
        files[species.symbol] = path
    return files | choice


def own_files(found: PwInput, folder: Path) -> dict[str, tuple[str, str | None]]:
    """For each element, the name that the input gives, and the path if the file is there."""
    places = _places(found, folder)
    return {each.symbol: (each.file, _locate(each, places)) for each in read_species(found)}


def load(symbols: set[str], choice: str | Mapping[str, str]) -> dict[str, Pseudopotential]:
    names = dict.fromkeys(symbols, choice) if isinstance(choice, str) else choice
    return {
        symbol: parse(symbol, named_source(symbol, names[symbol])) for symbol in sorted(symbols)
    }


def functional_of(potentials: Mapping[str, Pseudopotential], notes: list[str]) -> str:
    """The xc that all were made for, exactly: Perdew-Wang's LDA is not Perdew-Zunger's."""
    functionals = {our_functional(each.functional) for each in potentials.values()}
    xc = functionals.pop()
    if xc is None or functionals:
        made = ", ".join(
            f"{each.name}: {' '.join(each.functional.split()) or 'none'}"
            for each in potentials.values()
        )
        raise InputError(
            "without input_dft the functional is that of the pseudopotentials, but theirs is not "
            f"supported or not the same in all ({made}). Set input_dft to one of {CHOICES}."
        )
    notes.append(f"Without input_dft, the functional is that of the pseudopotentials: {xc}.")
    return xc


def _places(found: PwInput, folder: Path) -> list[str]:
    """The folders to search: where pw.x would look, then the same place as seen from the input."""
    if entry := found.get("pseudo_dir"):
        given = os.path.expanduser(entry.text.strip())  # noqa: PTH111 (never raises)
        places = [Path(given), folder / given]
    else:
        default = os.environ.get("ESPRESSO_PSEUDO") or os.path.expanduser("~/espresso/pseudo")  # noqa: PTH111
        places = [Path(default), folder]
    return list(dict.fromkeys(str(place.absolute()) for place in places))


def _locate(species: Species, places: list[str]) -> str | None:
    paths = (str(Path(place, species.file)) for place in places)
    return next(filter(os.path.isfile, paths), None)  # Path's may raise


def _refuse_augmented(species: Species, path: str | None) -> None:
    if path:
        parse(species.symbol, named_source(species.symbol, path))
    elif named := _AUGMENTED_IN_NAME.search(Path(species.file).name):
        kind = "a PAW data set" if "paw" in named[0].lower() else "ultrasoft"
        raise _refusal(
            species,
            f"the pseudopotential {excerpt(species.file)} was not found, and by its name it is "
            f"{kind}, which is not supported.",
        )


def _refusal(species: Species, cause: str) -> InputError:
    return dojo.offer(f"line {species.line.number}: {cause}", [species.symbol])
