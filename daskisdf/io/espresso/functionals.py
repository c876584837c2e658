"""pw.x's names and keywords for functionals and dispersion, read and written."""

import re
from collections.abc import Mapping
from typing import Any

from daskisdf.errors import InputError
from daskisdf.functionals import functional_for
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.settings import Settings
from daskisdf.settings.functionals import B3LYP

# The short name, and the indices of local exchange, local correlation and the gradient corrections.
_FUNCTIONALS: dict[str, tuple[str, tuple[int, ...]]] = {
    "HSE06": ("hse", (1, 4, 12, 4)),
    "PBE0": ("pbe0", (6, 4, 8, 4)),
    "B3LYP5": ("b3lyp", (7, 12, 9, 7)),
    "B3LYP-V1R": ("b3lyp-v1r", (7, 13, 9, 7)),
    "HF": ("hf", (5, 0, 0, 0)),
    "PBE": ("pbe", (1, 4, 3, 4)),
    "PBEsol": ("pbesol", (1, 4, 10, 8)),
    "revPBE": ("revpbe", (1, 4, 4, 4)),
    "BLYP": ("blyp", (1, 3, 1, 3)),
    "LDA": ("pz", (1, 1, 0, 0)),
}
_BY_NAME = {name: xc for xc, (name, _) in _FUNCTIONALS.items()}
CHOICES = ", ".join(map(repr, _BY_NAME))
_BY_NAME |= {"hse06": "HSE06", "lda": "LDA", "pade": "LDA"}
_BY_INDICES = {indices: xc for xc, (_, indices) in _FUNCTIONALS.items()}
_BY_LIBXC: dict[tuple[int, ...], str] = {
    (1, 9): "LDA",
    (101, 130): "PBE",
    (116, 133): "PBEsol",
    (102, 130): "revPBE",
    (106, 131): "BLYP",
    (402,): "B3LYP",
    (475,): "B3LYP5",
}
_PARTS = (
    {"nox": 0, "sla": 1, "hf": 5, "pb0x": 6, "b3lp": 7},
    {"noc": 0, "pz": 1, "lyp": 3, "pw": 4, "b3lp": 12},
    {"nogx": 0, "b88": 1, "pbx": 3, "pbe": 3, "revx": 4, "pb0x": 8, "b3lp": 9}
    | {"psx": 10, "hse": 12},
    {"nogc": 0, "blyp": 3, "pbc": 4, "pbe": 4, "b3lp": 7, "psc": 8},
)
# Names that pw.x takes for something else than they say, and the nearest functional of ours.
_FALSE_FRIENDS = {
    "hsesol": ("pw.x reads it as HSE's exchange alone", "HSEsol"),
    "revpbe0": ("pw.x reads it as PBE's gradient corrections alone", "revPBE0"),
    "pbesol-ah": ("It is HSEsol with another exchange hole and fraction", "HSEsol"),
}
_SCREENING = 0.106  # 1/bohr
_D2_SCALE = 0.75  # for every functional
# pw.x knows no other spelling, nor another case.
_CORRECTIONS = dict.fromkeys(["grimme-d2", "Grimme-D2", "DFT-D", "dft-d"], "D2")
_CORRECTIONS |= dict.fromkeys(["grimme-d3", "Grimme-D3", "DFT-D3", "dft-d3"], "D3")
_D3_VERSIONS = {3: "D3", 4: "D3BJ"}


def our_functional(name: str) -> str | None:
    """The xc that pw.x reads in a short name, in parts in any order, or in XC-001I-004I-..."""
    name = name.strip().lower()
    if name in _BY_NAME:
        return _BY_NAME[name]
    if re.fullmatch(r"xc(-\d{3}[il]){4}(-000[il]){0,2}", name):
        terms = [term for term in name.split("-")[1:] if term[:3] != "000"]
        if any(term.endswith("l") for term in terms):
            is_libxc = all(term.endswith("l") for term in terms)
            return _BY_LIBXC.get(tuple(int(term[:3]) for term in terms)) if is_libxc else None
        return _BY_INDICES.get(tuple(map(int, re.findall(r"\d+", name)[:4])))
    words = set(re.findall(r"\w+", name))
    indices = [{parts[word] for word in words & parts.keys()} or {0} for parts in _PARTS]
    is_known = words <= set().union(*_PARTS)
    return _BY_INDICES.get(tuple(index for each in indices for index in each)) if is_known else None


def named_functional(found: PwInput, notes: list[str]) -> str | None:
    """The xc of input_dft, if it is given."""
    entry = found.get("input_dft")
    if entry is None or entry.word == "none":
        return None
    if entry.word == "hse06":
        notes.append(
            "input_dft = 'hse06' is taken as 'hse'. pw.x reads it as HSE's exchange alone."
        )
    elif entry.word == "b3lyp":
        notes.append("pw.x's 'b3lyp' has VWN5 correlation, and is called B3LYP5 here.")
    elif entry.word in _FALSE_FRIENDS:
        why, nearest = _FALSE_FRIENDS[entry.word]
        raise entry.refusal(f"{why}. For {nearest} itself, give --xc {nearest}.")
    if xc := our_functional(entry.word):
        return xc
    raise entry.refusal(f"Use one of {CHOICES}.")


def read_hybrid(found: PwInput, xc: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The settings exact_fraction and omega, with pw.x's defaults."""
    values = {}
    if (fraction := found.number("exx_fraction", -1)) >= 0:
        values["exact_fraction"] = fraction
    screening = found.get("screening_parameter")
    if xc in ("HSE06", "HSEsol") and screening and screening.number >= 0:
        values["omega"] = screening.number
    elif xc == "HSE06":
        values["omega"] = _SCREENING
    elif xc == "HF" and screening and screening.number > 0 and "xc" not in overrides:
        raise screening.refusal(
            "With 'hf' it screens the exchange, and only 'hse' is screened here."
        )
    return values


def read_dispersion(
    found: PwInput, overrides: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    """The settings of the dispersion correction, with pw.x's defaults."""
    if "dispersion" in overrides:
        kind = Settings.read("dispersion", overrides["dispersion"])
    else:
        kind = _correction(found, notes)
    if kind == "D2":
        return {"dispersion": kind, "dispersion_scale": found.number("london_s6", _D2_SCALE)}
    if kind and found.word("assume_isolated", "none") != "none":
        notes.append("With an open boundary, D3 has no images across it. pw.x keeps them.")
    three_body = found.flag("dftd3_threebody", True)
    return {"dispersion": kind, "dispersion_three_body": three_body} if kind else {}


def _correction(found: PwInput, notes: list[str]) -> str | None:
    entry, london = found.get("vdw_corr"), "D2" if found.flag("london", False) else None
    if entry is None or entry.word in ("none", ""):
        return london
    kind = _CORRECTIONS.get(entry.text.rstrip())
    if kind == "D3":
        if london:
            raise entry.refusal("london asks for D2 as well. Keep one of the two.")
        version = found.get("dftd3_version")
        if version and version.integer not in _D3_VERSIONS:
            raise version.refusal("Use 3 (zero damping) or 4 (Becke-Johnson damping).")
        return _D3_VERSIONS[version.integer if version else 3]
    if kind:
        return kind
    misspelt = re.fullmatch(r"(?:grimme|dft)?[-_]?d([23]?)([-_(]?bj\)?)?", entry.word)
    if not misspelt:
        raise entry.refusal("The dispersion corrections are 'grimme-d2' and 'grimme-d3'.")
    number = misspelt[1] or "2"
    notes += [
        f"pw.x does not know vdw_corr = {entry.text!r} and applies no dispersion correction, so "
        f"D{number} is off here too. Write 'grimme-d{number}'"
        f"{' and dftd3_version = 4' * bool(misspelt[2])} to turn it on."
    ] * (not london)
    return london


def functional_keywords(settings: Settings, spin: bool = False) -> dict[str, Any]:
    """The keywords of &system that give this functional and dispersion. Refuses what pw.x lacks."""
    functional, xc = functional_for(settings), settings.xc
    if functional.omega and functional.long_range_fraction:
        raise _lacking("has no hybrid with different fractions at short and long range")
    if xc in ("HSE06", "PBE0"):
        xc = "HSE06" if functional.omega else "PBE0"
    if not functional.is_hybrid and xc not in B3LYP:
        xc = functional.parent
    if xc == "B3LYP" and not (spin or settings.magnetization is not None):
        xc = "B3LYP-V1R"  # the same without spin
    if xc not in _FUNCTIONALS:
        raise _lacking(f"has no {xc} of its own" + " for open shells" * (xc == "B3LYP"))
    values: dict[str, Any] = {"input_dft": _FUNCTIONALS[xc][0]}
    if functional.is_hybrid or xc in B3LYP:
        values["exx_fraction"] = functional.exact_fraction
        values["screening_parameter"] = functional.omega or None
    if settings.dispersion == "D2":
        values |= {"vdw_corr": "grimme-d2", "london_s6": functional.d2_scale}
    elif settings.dispersion:
        fitted_for = settings.dispersion_functional or settings.xc
        if xc != ("B3LYP5" if fitted_for in B3LYP else fitted_for):
            raise _lacking(f"cannot give {values['input_dft']!r} the D3 parameters of {fitted_for}")
        values["vdw_corr"] = "grimme-d3"
        values["dftd3_version"] = 3 if settings.dispersion == "D3" else 4
        values["dftd3_threebody"] = settings.dispersion_three_body is not False
    return values


def _lacking(what: str) -> InputError:
    return InputError(
        f"pw.x {what}, so no input of it repeats this run. "
        "Export the structure in another format, such as extxyz."
    )
