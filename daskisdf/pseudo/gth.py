"""GTH pseudopotentials, in the layouts of CP2K and of pw.x.

The formulas are those of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998).
"""

# ruff: noqa: E741

import re
from collections.abc import Iterator
from dataclasses import replace
from math import gamma, isfinite

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from daskisdf.pseudo.gaussians import GaussianSeries
from daskisdf.pseudo.potential import HIGHEST_L, ProjectorShell, Pseudopotential, PseudoSource

Lines = Iterator[list[str]]

_ABINIT_FUNCTIONALS = {1: "PZ", 2: "PZ", 7: "PW", 11: "PBE", 18: "BLYP", -101130: "PBE"}
_CP2K_HEADER = re.compile(r"^[ \t]*([A-Z][a-z]?)[ \t]+([^\s\d.+-].*)$", re.MULTILINE)


def is_pwx_layout(text: str) -> bool:
    """A title, then atomic number and charge, then a format code and five more numbers."""
    lines = [_leading_numbers(_words(line)) for line in text.splitlines()[1:3]]
    return (
        len(lines) == 2
        and len(lines[0]) >= 2
        and len(lines[1]) >= 6
        and all(number.is_integer() for number in lines[1][:5])
    )


def cp2k_entries(text: str) -> list[tuple[str, list[str], str]]:
    """The element, names and text of each entry of a table in CP2K's layout."""
    text = re.sub(r"[#!].*", "", text)
    headers = list(_CP2K_HEADER.finditer(text))
    ends = [header.start() for header in headers[1:]] + [len(text)]
    return [
        (header[1], header[2].split(), text[header.start() : end].strip() + "\n")
        for header, end in zip(headers, ends, strict=False)
    ]


def read_gth(source: PseudoSource) -> Pseudopotential:
    """Raises ValueError, with the cause, for a damaged or unsupported entry."""
    try:
        return (_read_pwx if is_pwx_layout(source.text) else _read_cp2k)(source)
    except StopIteration:
        raise ValueError("it ends before all its parameters are given") from None


def _read_cp2k(source: PseudoSource) -> Pseudopotential:
    entries = cp2k_entries(source.text)
    if len(entries) != 1:
        raise ValueError("it is neither a UPF file nor a GTH entry in the layout of CP2K or pw.x")
    symbol, names, text = entries[0]
    if re.search(r"\bSOC\b", text):
        raise ValueError("it holds spin-orbit terms, which are not supported")
    if re.search(r"^\s*(LPOT|LSD)\b", text, re.MULTILINE):
        raise ValueError("it holds LPOT or LSD terms, which are not supported")
    lines = _lines(text)
    electrons = tuple(_leading_numbers(next(lines)))
    pseudo = _local_part(symbol, source.name, sum(electrons), next(lines))
    words, core = next(lines), None
    if words[0].upper() == "NLCC":
        radius, heights = _radius_and_values(next(lines))
        if words[1:] != ["1"] or len(heights) != 1:
            raise ValueError("its NLCC core has more than one term, which is not supported")
        core = GaussianSeries(0, radius, np.array(heights) / (4 * np.pi))
        words = next(lines)
    projectors = _shells(lines, int(words[0]), spin_orbit_rows=False)
    if next(lines, None):
        raise ValueError("it holds more projectors than it announces")
    made_for = re.fullmatch(r"GTH2?-(?:NLCC\d*-)?(\w+)(?:-Q\d+\w*)?", names[0].upper())
    functional = made_for[1] if made_for else ""
    return replace(
        pseudo, projectors=projectors, core=core, functional=functional, electrons_by_l=electrons
    )


def _read_pwx(source: PseudoSource) -> Pseudopotential:
    lines = _lines(source.text)
    number, valence = _numbers(next(lines), 2)
    code, functional, highest_l = map(int, _numbers(next(lines), 3))
    if code not in (10, 12):
        raise ValueError(
            f"it has ABINIT's format code {code}; only the GTH codes 10 and 12 are read"
        )
    if not 0 < number < len(chemical_symbols):
        raise ValueError(f"it gives the atomic number {number:g}")
    pseudo = _local_part(chemical_symbols[int(number)], source.name, valence, next(lines))
    count = int(next(lines)[0])
    if count and count != highest_l + 1:
        raise ValueError(f"it announces both lmax = {highest_l} and {count} shells of projectors")
    projectors = _shells(lines, count, spin_orbit_rows=True)
    core = None
    if code == 12:
        radius, share = _numbers(next(lines), 2)
        if radius <= 0:
            raise ValueError("its core radius is not positive")
        height = share * (number - valence) / (np.sqrt(2 * np.pi) * radius) ** 3
        core = GaussianSeries(0, radius, np.array([height]))
    made_for = _ABINIT_FUNCTIONALS.get(functional, f"IXC={functional}")
    return replace(pseudo, projectors=projectors, core=core, functional=made_for)


def _local_part(symbol: str, name: str, valence: float, words: list[str]) -> Pseudopotential:
    if symbol not in atomic_numbers:
        raise ValueError(f"{symbol} is no element")
    radius, coefficients = _radius_and_values(words)
    if radius <= 0:
        raise ValueError("its local radius is not positive")
    short_range = GaussianSeries(0, radius, np.array(coefficients or [0.0]))
    at_zero = 2 * np.pi * valence * radius**2 + float(short_range(np.zeros(1))[0])
    return Pseudopotential(symbol, name, valence, np.sqrt(2) * radius, short_range, at_zero, ())


def _shells(lines: Lines, count: int, *, spin_orbit_rows: bool) -> tuple[ProjectorShell, ...]:
    if not 0 <= count <= HIGHEST_L + 1:
        raise ValueError(f"it announces {count} shells of projectors; s to f are supported")
    shells = []
    for l in range(count):
        radius, first_row = _radius_and_values(next(lines))
        size = len(first_row)
        coupling = np.zeros((size, size))
        for i in range(size):
            coupling[i, i:] = coupling[i:, i] = _numbers(next(lines), size - i) if i else first_row
        # Like pw.x, pass over the spin-orbit coefficients: the rest is the scalar potential.
        for _ in range(size if spin_orbit_rows and l else 0):
            next(lines)
        if coupling.any():
            if radius <= 0:
                raise ValueError(f"the radius of its projectors with l = {l} is not positive")
            norms = [np.sqrt(2 / (radius**3 * gamma(l + 2 * i + 1.5))) for i in range(size)]
            shells.append(ProjectorShell(l, coupling, GaussianSeries(l, radius, np.diag(norms))))
    return tuple(shells)


def _lines(text: str) -> Lines:
    """The words of each line after the title that has any."""
    return filter(None, map(_words, text.splitlines()[1:]))


def _words(line: str) -> list[str]:
    return line.replace(",", " ").split()


def _radius_and_values(words: list[str]) -> tuple[float, list[float]]:
    radius, count = _numbers(words, 2)
    if count < 0 or not count.is_integer():
        raise ValueError(f"the line '{' '.join(words)}' lacks the count of its coefficients")
    return radius, _numbers(words, 2 + int(count))[2:]


def _numbers(words: list[str], count: int) -> list[float]:
    numbers = _leading_numbers(words)
    if len(numbers) < count:
        raise ValueError(f"the line '{' '.join(words)}' should hold {count} numbers")
    return numbers[:count]


def _leading_numbers(words: list[str]) -> list[float]:
    numbers = []
    for word in words:
        try:
            number = float(word.lower().replace("d", "e"))
        except ValueError:
            break
        if not isfinite(number):
            break
        numbers.append(number)
    return numbers
