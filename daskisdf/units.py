"""Conversions to Hartree atomic units, and numbers with units as people write them. Private."""

import datetime
import math
import numbers
import re
import unicodedata
from typing import Literal

from ase import units

from daskisdf.errors import InputError

BOHR: float = units.Bohr  # angstrom in a bohr
HARTREE: float = units.Hartree  # eV in a hartree
FEMTOSECOND: float = 1e-15 / units._aut  # atomic units of time in a femtosecond
KELVIN: float = units.kB / units.Hartree  # hartree in a kelvin
DALTON: float = units._amu / units._me  # electron masses in a dalton
GPA: float = units.GPa * units.Bohr**3 / units.Hartree  # Ha/bohr^3 in a gigapascal

Dimension = Literal["energy", "length", "time", "temperature", "force", "pressure", "duration"]

_ENERGY = {"eV": 1 / HARTREE, "Ha": 1.0, "Ry": 0.5, "meV": 1e-3 / HARTREE, "mHa": 1e-3, "mRy": 5e-4}
_LENGTH = {"angstrom": 1 / BOHR, "bohr": 1.0, "nm": 10 / BOHR, "pm": 0.01 / BOHR}

# A bare number is in the first unit. Temperatures stay in kelvin, and wall-clock time in seconds.
_UNITS: dict[Dimension, dict[str, float]] = {
    "energy": _ENERGY | {"K": KELVIN},
    "length": _LENGTH,
    "time": {"fs": FEMTOSECOND, "ps": 1e3 * FEMTOSECOND, "as": 1e-3 * FEMTOSECOND, "au": 1.0},
    "temperature": {"K": 1.0},
    "force": {
        f"{energy}/{length}": _ENERGY[energy] / _LENGTH[length]
        for energy, length in [
            ("eV", "angstrom"),
            ("Ha", "bohr"),
            ("Ry", "bohr"),
            ("meV", "angstrom"),
        ]
    },
    "pressure": {
        "GPa": GPA,
        "MPa": 1e-3 * GPA,
        "kPa": 1e-6 * GPA,
        "Pa": 1e-9 * GPA,
        "kbar": 0.1 * GPA,
        "bar": 1e-4 * GPA,
        "atm": 1.01325e-4 * GPA,
        "eV/angstrom^3": BOHR**3 / HARTREE,
        "Ha/bohr^3": 1.0,
        "Ry/bohr^3": 0.5,
    },
    "duration": {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0},
}
_SPELLINGS = {
    "ha": "hartree hartrees eh",
    "ry": "rydberg rydbergs ryd",
    "ev": "electronvolt electronvolts",
    "angstrom": "a å aa ang angstroms ångström",
    "angstrom^3": "a^3 a3 å^3 å3 ang^3 ang3 angstrom3 angstrom**3",
    "bohr": "bohrs a0",
    "bohr^3": "bohr3 bohr**3",
    "kbar": "kb kilobar",
    "fs": "femtosecond femtoseconds",
    "ps": "picosecond picoseconds",
    "au": "a.u. a.u",
    "k": "kelvin",
    "s": "sec second seconds",
    "min": "m minute minutes",
    "h": "hr hour hours",
    "d": "day days",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
_DASHES = dict.fromkeys([0x2010, 0x2011, 0x2012, 0x2013, 0x2014, 0x2212], "-")
_QUOTES = "'\"\u2018\u2019\u201c\u201d"
_QUANTITY = re.compile(
    r"([+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?|nan|inf(?:inity)?))\s*(.*)"
)
_CLOCK = re.compile(r"(?:(?P<d>\d+)-)?(?P<h>\d+):(?P<min>[0-5]\d):(?P<s>[0-5]\d)")
_COMPOUND = re.compile(
    r"(?:(?P<d>\d+) ?d ?)?(?:(?P<h>\d+) ?h ?)?(?:(?P<min>\d+) ?m(?:in)? ?)?(?:(?P<s>\d+) ?s)?"
)


def plain_text(text: str) -> str:
    """Undo what word processors do to a value: typographic dashes, spaces and quotes."""
    return unicodedata.normalize("NFKC", text).translate(_DASHES).strip().strip(_QUOTES).strip()


def split_quantity(value: object, name: str) -> tuple[float, str]:
    """A finite number and the lower-case unit written after it, which may be empty."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number, unit = _as_float(value), ""
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(plain_text(value).lower())):
        number, unit = float(match[1].replace("d", "e")), match[2]
    else:
        raise InputError(f"{name} must be a number, not {value!r:.60}.")
    if unit.startswith(","):
        raise InputError(f"{name} = {value!r:.60} has a comma. Write decimals with a point.")
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {number}.")
    return number, unit


def parse_quantity(value: object, kind: Dimension, name: str) -> float:
    """Read "20 Ha", or a bare number in eV, angstrom, fs, K, eV/angstrom, GPa or seconds.

    The result is in atomic units, but a temperature is in kelvin and a duration in seconds.
    """
    if kind == "duration" and isinstance(value, str | datetime.time):
        value = _clock_seconds(plain_text(str(value)).lower()) or value
    number, unit = split_quantity(value, name)
    factors = {symbol.lower(): factor for symbol, factor in _UNITS[kind].items()}
    unit = _symbol(unit)
    if unit and unit not in factors:
        raise InputError(
            f"{name} = {value!r:.60}: {unit!r:.30} is not a unit of {kind}. "
            f"Use one of {', '.join(_UNITS[kind])}."
        )
    return number * factors[unit or next(iter(factors))]


def format_quantity(value: float, kind: Dimension) -> str:
    """The shortest text that `parse_quantity` reads back as exactly `value`."""
    factors = _UNITS[kind]
    exact = next(symbol for symbol, factor in factors.items() if factor == 1.0)
    texts = [f"{value / factors[symbol]:.12g} {symbol}" for symbol in (exact, next(iter(factors)))]
    texts.append(f"{float(value)!r} {exact}")
    return min((text for text in texts if parse_quantity(text, kind, kind) == value), key=len)


def round_quantity(value: float, kind: Dimension) -> str:
    """Six digits for people to read: an energy in hartree, the rest in a bare number's unit."""
    symbol = "Ha" if kind == "energy" else next(iter(_UNITS[kind]))
    return f"{value / _UNITS[kind][symbol]:g} {symbol}"


def is_unit(word: str) -> bool:
    symbol = _symbol(plain_text(word).lower())
    return any(symbol == known.lower() for factors in _UNITS.values() for known in factors)


def _symbol(unit: str) -> str:
    return "/".join(_SYMBOLS.get(part.strip(), part.strip()) for part in unit.split("/"))


def _clock_seconds(text: str) -> float | None:
    """Read a wall time as queues write it, "[D-]H:MM:SS", or as "1d12h" or "1h 30min"."""
    match = _CLOCK.fullmatch(text) or _COMPOUND.fullmatch(text)
    if match is None:
        return None
    units = _UNITS["duration"].items()
    return sum(float(match[symbol] or 0) * seconds for symbol, seconds in units)


def _as_float(value: numbers.Real) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf
