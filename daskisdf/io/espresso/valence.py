"""What follows from the valence of a pw.x input's pseudopotentials: bands and initial moments."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from daskisdf.io.espresso.potentials import chosen, load
from daskisdf.io.espresso.replacement import own_valences
from daskisdf.io.espresso.structure import moments_are_shares, outer_electrons
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.pseudo import dojo
from daskisdf.settings import Settings


def from_potentials(
    found: PwInput, atoms: Atoms, folder: Path, values: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    """The settings `pseudopotentials` and `bands`. The atoms get their initial moments."""
    choice = chosen(found, set(atoms.symbols), folder, values)
    taken: dict[str, Any] = {"pseudopotentials": choice}
    now = _valences(set(atoms.symbols), choice)
    own = own_valences(found, folder) if values.get("pseudopotentials") else now

    moments = atoms.get_initial_magnetic_moments()
    shares = moments / [outer_electrons(number) for number in atoms.numbers]
    given = np.array([0, *found.array("starting_magnetization").values()])
    are_the_files = np.isclose(shares[:, None], given, 1e-12, 0).any(axis=1).all()  # not a flag's
    if moments.any() and moments_are_shares(found) and are_the_files:
        atoms.set_initial_magnetic_moments(shares * [(now | own)[each] for each in atoms.symbols])
    if "bands" in values:
        return taken

    electrons = sum(now[s] for s in atoms.symbols) - Settings.read(
        "charge", values.get("charge", 0)
    )
    majority = _majority(electrons, Settings.read("magnetization", values.get("magnetization")))
    is_smeared = Settings.read("smearing", values.get("smearing")) is not None
    if not (bands := found.integer("nbnd", 0)):
        # pw.x's bands with smearing: a fifth more than the occupied ones, and at least four more.
        ample = max(math.floor(1.2 * majority + 0.5), math.floor(majority + 0.5) + 4)
        return taken | ({"bands": ample} if is_smeared else {})
    if bands < majority or (is_smeared and bands == majority):
        # Of a file that is not at hand, assume the least valence: no empty band is then lost.
        own = {symbol: outer_electrons(atomic_numbers[symbol]) for symbol in now} | own
    more = math.ceil(sum(now[s] - own.get(s, now[s]) for s in atoms.symbols) / 2)
    if more > 0 and bands > 0:
        notes.append(
            f"nbnd is raised from {bands} to {bands + more}, for the semicore electrons of these "
            "pseudopotentials. --bands sets another number."
        )
        bands += more
    return taken | {"bands": bands}


def _valences(symbols: set[str], choice: str | Mapping[str, str]) -> dict[str, float]:
    """PseudoDojo's are in its index, so that nothing is fetched for an offer."""
    if isinstance(choice, str) and dojo.is_named_by(choice):
        return {symbol: dojo.entry(symbol).valence for symbol in symbols}
    return {symbol: pseudo.valence for symbol, pseudo in load(symbols, choice).items()}


def _majority(electrons: float, magnetization: float | None) -> float:
    """The occupied bands of the fuller spin."""
    if magnetization is not None:
        return (electrons + abs(magnetization)) / 2
    return (electrons + electrons % 2) / 2 if electrons.is_integer() else electrons / 2
