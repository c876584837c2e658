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

# pw.x's indices of local exchange, local correlation, and the gradient corrections to both.
_FUNCTIONALS: dict[tuple[int, ...], str] = {
    (1, 4, 12, 4): "HSE06",
    (6, 4, 8, 4): "PBE0",
    (1, 4, 3, 4): "PBE",
    (1, 1, 0, 0): "LDA",
    (5, 0, 0, 0): "HF",
}
_LIBXC: dict[tuple[str, ...], str] = {("101", "130"): "PBE", ("001", "009"): "LDA"}
_PARTS = (
    {"nox": 0, "sla": 1, "hf": 5, "pb0x": 6},
    {"noc": 0, "pz": 1, "pw": 4},
    {"nogx": 0, "pbx": 3, "pbe": 3, "pb0x": 8, "hse": 12},
    {"nogc": 0, "pbc": 4, "pbe": 4},
)
SHORT_NAMES = {"HSE06": "hse", "PBE0": "pbe0", "PBE": "pbe", "LDA": "pz", "HF": "hf"}
_WHOLE = {name: xc for xc, name in SHORT_NAMES.items()}
_WHOLE |= {"hse06": "HSE06", "lda": "LDA", "pade": "LDA"}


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
    """The xc that pw.x reads in a short name, in parts in any order, or in XC-001I-004I-..."""
    name = name.strip().lower()
    if name in _WHOLE:
        return _WHOLE[name]
    if re.fullmatch(r"xc(-\d{3}[il]){4}(-000[il]){0,2}", name):
        if "l" in re.sub("000l", "", name):
            terms = [term.removesuffix("l") for term in name.split("-")[1:] if term[:3] != "000"]
            return _LIBXC.get(tuple(terms))
        return _FUNCTIONALS.get(tuple(map(int, re.findall(r"\d+", name)[:4])))
    words = set(re.findall(r"\w+", name))
    indices = [{parts[word] for word in words & parts.keys()} or {0} for parts in _PARTS]
    is_known = words <= set().union(*_PARTS)
    return (
        _FUNCTIONALS.get(tuple(index for each in indices for index in each)) if is_known else None
    )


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
            f"supported or not the same in all ({made}). Set input_dft to 'hse', 'pbe0', 'pbe', "
            "'pz' or 'hf'."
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
