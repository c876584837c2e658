"""Where an SCF starts: the densities and orbitals of the free atoms."""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis.noise import noise
from daskisdf.basis.state import Channel, Slot
from daskisdf.hamiltonian.terms.centred import Shell, on_atoms
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import map_blocks
from daskisdf.pseudo.atom import solve_atom
from daskisdf.scf.model import Model
from daskisdf.structure import Structure

_STREAM = 0
# Atomic orbitals alone can lack a symmetry altogether, and a state of it would never be found.
_NOISE = 0.05
_NOISE_DAMPING = 2.0
_SPARE_FUNCTIONS = 2
_SAME_SHELL = 1e-6


@dataclass(frozen=True, eq=False)
class Start:
    """A cold start's orbitals are a basis for the first diagonalisation, and have no levels yet."""

    channels: list[Channel]
    density: np.ndarray
    cold: bool


def atomic_start(model: Model, structure: Structure) -> Start:
    shells = {
        symbol: [
            Shell(each.l, each.radial, np.ones((1, 1))) for each in solve_atom(pseudo).orbitals
        ]
        for symbol, pseudo in model.pseudos.items()
    }
    slots, bands = model.basis.slots, model.sizes.bands + model.sizes.spare_bands
    functions = [_functions(slot, structure, shells, bands, model.settings.seed) for slot in slots]
    if 2 * bands > model.sizes.electrons + 1:
        functions = [_with_slow_waves(*each, bands) for each in zip(slots, functions, strict=True)]
    functions = evaluate(functions)
    levels = np.tile(np.arange(bands, dtype=float), (len(slots), 1))
    occupations = model.sizes.filling.fill(0 * levels, slots).occupations
    channels = [Channel(*each) for each in zip(slots, functions, occupations, levels, strict=True)]
    return Start(channels, atomic_density(model, structure), cold=True)


def atomic_density(model: Model, structure: Structure) -> np.ndarray:
    """The atoms' densities, scaled to the electrons of the cell and split by the atoms' moments."""
    shares = model.charges / model.charges.sum()
    electrons = model.sizes.electrons * shares
    if model.basis.spins == 1:
        by_spin = [electrons]
    else:
        moments, counts = structure.moments, model.sizes.filling.electrons
        if len(counts) == 2:
            moments = moments + (counts[0] - counts[1] - moments.sum()) * shares
        else:
            moments = np.clip(moments, -electrons, electrons)
        by_spin = [(electrons + moments) / 2, (electrons - moments) / 2]
    return np.array(
        [model.atomic_densities.at(structure, each / model.charges) for each in by_spin]
    )


def _functions(
    slot: Slot, structure: Structure, shells: dict[str, list[Shell]], bands: int, seed: int
) -> da.Array:
    atomic = on_atoms("atomic-orbitals", slot, structure, shells, single=True)
    count = max(len(atomic), bands + _SPARE_FUNCTIONS)
    random = noise(slot, count, (seed, _STREAM), _NOISE_DAMPING)
    return map_blocks("atomic-orbitals", _perturbed, random, atomic)


def _with_slow_waves(slot: Slot, functions: da.Array, bands: int) -> da.Array:
    """Atoms describe empty states badly, and one that the start lacks can stay unfound."""
    sphere = slot.sphere
    slow = sphere.kinetic <= np.sort(sphere.kinetic)[min(bands, sphere.size - 1)] + _SAME_SHELL
    if sphere.real:
        slow[1::2] &= sphere.lengths > 0  # G = 0 has no imaginary part
    slowest = np.flatnonzero(slow)
    rows = len(functions) + len(slowest)
    return map_blocks("atomic-orbitals", _append_waves, functions, slowest, slot.spans, rows=rows)


def _append_waves(functions: np.ndarray, columns: np.ndarray, span: slice) -> np.ndarray:
    waves = np.equal.outer(columns, np.arange(span.start, span.stop))
    return np.concatenate([functions, waves.astype(functions.dtype)])


def _perturbed(random: np.ndarray, atomic: np.ndarray) -> np.ndarray:
    functions = random.copy()
    functions[: len(atomic)] *= _NOISE
    functions[: len(atomic)] += atomic
    return functions
