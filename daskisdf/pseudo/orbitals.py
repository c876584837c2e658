"""The atomic orbitals that states are projected on: a UPF file's own, or else the free atom's."""

# ruff: noqa: E741

import re
from dataclasses import dataclass
from functools import lru_cache

from daskisdf.errors import InputError
from daskisdf.pseudo.atom import solve_atom
from daskisdf.pseudo.configuration import lowest_valence_shell
from daskisdf.pseudo.potential import PseudoSource, RadialFunction
from daskisdf.pseudo.sources import parse
from daskisdf.pseudo.upf import is_upf, read_wavefunctions

LETTERS = "spdf"


@dataclass(frozen=True, eq=False)
class ValenceShell:
    """A shell such as "3d". `radial(q)` is 4 pi times the integral of r^2 R(r) j_l(qr)."""

    name: str
    l: int
    radial: RadialFunction
    from_file: bool


@lru_cache(maxsize=128)
def valence_shells(symbol: str, source: PseudoSource) -> tuple[ValenceShell, ...]:
    pseudo = parse(symbol, source)
    try:
        own = read_wavefunctions(source.text) if is_upf(source.text) else []
    except ValueError as error:
        raise InputError(
            f"The atomic orbitals of the pseudopotential {source.name} cannot be used: {error}."
        ) from None
    found: list[tuple[str, int, RadialFunction]] = [(label, x.l, x) for label, x in own]
    found = found or [("", each.l, each.radial) for each in solve_atom(pseudo).orbitals]
    shells: list[ValenceShell] = []
    for label, l, radial in found:
        name, before = label.lower(), [each.name for each in shells if each.l == l]
        if not re.fullmatch(rf"\d{LETTERS[l]}", name) or name in before:
            n = int(max(before)[0]) + 1 if before else lowest_valence_shell(pseudo, l)
            name = f"{n}{LETTERS[l]}"
        shells.append(ValenceShell(name, l, radial, bool(own)))
    return tuple(shells)
