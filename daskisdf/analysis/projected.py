"""Loewdin's charges and the projected density of states of a run's last checkpoint."""

import logging
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from daskisdf.analysis.dos import broadened, spin_names
from daskisdf.analysis.frames import Store, require_positive
from daskisdf.errors import InputError

if TYPE_CHECKING:
    from daskisdf.analysis.ground_state import GroundState
    from daskisdf.analysis.lowdin import Projections

logger = logging.getLogger(__name__)

Words = str | Sequence[str]
_GROUPINGS = ("element", "atom", "l", "shell", "m")


def atomic_charges(store: Store) -> xr.Dataset:
    """Loewdin's `charge` (valence less electrons, in e) and `moment` (up less down) by atom.

    `population` has the electrons by (spin, atom, l), and `orbital_population` by (spin, orbital),
    with names such as "Fe1 3dxy". `spilling` is the share of the electrons that the atomic orbitals
    miss. It belongs to no atom, so the charges add up to more than the cell's.
    """
    from daskisdf.analysis.lowdin import project

    state = _last_state(store)
    return charges_of(state, project(state))


def projected_density_of_states(
    store: Store, *, by: Words = "element,l", atoms: Words | None = None, width: float = 0.1
) -> xr.Dataset:
    """What `density_of_states` gives, with `pdos` by (spin, group, energy), and the `spilling`.

    Loewdin's orbitals are summed `by` "element" or "atom", and by "l", "shell" or "m": groups are
    then named like "Fe", "Fe d", "Fe1 3d" or "Fe1 3dxy". `atoms` keeps only some, as in "O,Fe1";
    the number is the atom's place in the structure, from 1.
    """
    from daskisdf.analysis.lowdin import project

    require_positive(width, "width", "eV")
    grouping, state = _grouping(by), _last_state(store)
    chosen = _chosen_atoms(state.structure.symbols, atoms)
    return pdos_of(state, project(state), grouping, chosen, width)


def charges_of(state: "GroundState", found: "Projections") -> xr.Dataset:
    symbols, spins = state.structure.symbols, len(found.weights)
    orbitals = _populations(found)
    letters = [x for x in "spdf" if any(shell[-1] == x for shell in found.shells)]
    population = np.zeros((spins, len(symbols), len(letters)))
    momenta = np.array([letters.index(shell[-1]) for shell in found.shells])
    for of_spin, electrons in zip(population, orbitals, strict=True):
        np.add.at(of_spin, (found.atoms, momenta), electrons)
    by_spin = population.sum(axis=2)
    return xr.Dataset(
        {
            "charge": ("atom", state.setup.charges - by_spin.sum(axis=0), {"units": "e"}),
            "moment": ("atom", by_spin[0] - by_spin[-1], {"units": "bohr_magneton"}),
            "population": (("spin", "atom", "l"), population, {"units": "1"}),
            "orbital_population": (("spin", "orbital"), orbitals, {"units": "1"}),
            "spilling": _spilling(found),
        },
        coords={
            "spin": spin_names(spins),
            "atom": _atom_names(symbols),
            "element": ("atom", list(symbols)),
            "l": letters,
            "orbital": _labels(symbols, found, ("atom", "m")),
        },
        attrs=_attributes(state, found),
    )


def pdos_of(
    state: "GroundState",
    found: "Projections",
    by: Sequence[str] = ("element", "l"),
    atoms: np.ndarray | None = None,
    width: float = 0.1,
) -> xr.Dataset:
    labels = _labels(state.structure.symbols, found, by)
    kept = [n for n, atom in enumerate(found.atoms) if atoms is None or atoms[atom]]
    groups = {label: n for n, label in enumerate(dict.fromkeys(labels[n] for n in kept))}
    places = (kept, [groups[labels[n]] for n in kept])
    summing = csr_array((np.ones(len(kept)), places), shape=(len(labels), len(groups)))
    shares = (found.weights.reshape(-1, len(labels)) @ summing).reshape(*found.states.shape, -1)
    levels = (found.eigenvalues, found.states, found.electrons, state.electrons.fermi_level)
    result = broadened(*levels, width, shares).assign(spilling=_spilling(found))
    return result.assign_coords(group=list(groups)).assign_attrs(_attributes(state, found))


def _last_state(store: Store) -> "GroundState":
    from daskisdf.analysis.ground_state import ground_state

    state = ground_state(store)
    if state.caveat:
        logger.warning(state.caveat)
    return state


def _populations(found: "Projections") -> np.ndarray:
    return np.einsum("skn,skno->so", found.electrons, found.weights)


def _spilling(found: "Projections") -> xr.Variable:
    return xr.Variable((), 1 - _populations(found).sum() / found.electrons.sum(), {"units": "1"})


def _attributes(state: "GroundState", found: "Projections") -> dict[str, object]:
    orbitals = "; ".join(f"{symbol} {origin}" for symbol, origin in found.origins.items())
    return {"step": state.electrons.step, "status": state.status, "orbitals": orbitals}


def _atom_names(symbols: Sequence[str]) -> list[str]:
    return [f"{symbol}{number}" for number, symbol in enumerate(symbols, 1)]


def _labels(symbols: Sequence[str], found: "Projections", by: Sequence[str]) -> list[str]:
    """The group of each orbital. Of two groupings of one kind, the finer counts."""
    sites = _atom_names(symbols) if "atom" in by else symbols if "element" in by else None
    labels = []
    for atom, shell, harmonic in zip(found.atoms, found.shells, found.harmonics, strict=True):
        kinds = {"m": shell + harmonic, "shell": shell, "l": shell[-1]}
        kind = next((name for word, name in kinds.items() if word in by), "")
        labels.append(f"{sites[atom] if sites else ''} {kind}".strip())
    return labels


def _words(given: Words) -> list[str]:
    listed = given if isinstance(given, list | tuple | np.ndarray) else [given]
    return re.findall(r"[^\s,]+", " ".join(map(str, listed)))


def _grouping(by: Words) -> list[str]:
    words = [word.lower() for word in _words(by)]
    if not words or set(words) - set(_GROUPINGS):
        raise InputError(
            f"by takes one or two of {', '.join(_GROUPINGS)}, as in atom,l; not {by!r}."
        )
    return words


def _chosen_atoms(symbols: Sequence[str], atoms: Words | None) -> np.ndarray:
    names, chosen = np.array([symbols, _atom_names(symbols)]), np.full(len(symbols), atoms is None)
    for word in [] if atoms is None else _words(atoms) or [""]:
        if not (named := (names == word.capitalize()).any(axis=0)).any():
            firsts = [names[1, symbols.index(symbol)] for symbol in dict.fromkeys(symbols)]
            raise InputError(
                f"The run has no atom {word!r}. Give an element, or an element and the atom's "
                f"place in the structure, counted from 1, such as {' or '.join(firsts)}."
            )
        chosen |= named
    return chosen
