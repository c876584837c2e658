"""Where an SCF starts cold: the densities and orbitals of the free atoms."""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.density import Density
from daskisdf.basis.wavefunctions import Wavefunctions, has_empty_bands
from daskisdf.hamiltonian.centred import Shell, on_atoms
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import map_blocks
from daskisdf.pseudo.atom import solve_atom
from daskisdf.scf.setup import Setup
from daskisdf.structure import Structure

_STREAM = 0


@dataclass(frozen=True)
class GuessOptions:
    # Atomic orbitals alone can lack a symmetry altogether, and a state of it would never be found.
    noise: float = 0.05
    damping: float = 2.0  # of the noise, as in `OrbitalBasis.noise`
    extra_functions: int = 2  # beyond the bands, at the least


GUESS = GuessOptions()


@dataclass(eq=False)
class Guess:
    """The best orbitals and density so far, and any prediction of exact exchange times `psi`.

    `cold` orbitals know no exact exchange, and need not be orthonormal.
    """

    psi: Wavefunctions
    density: Density
    cold: bool
    k_psi: list[da.Array] | None = None


def atomic_guess(setup: Setup, structure: Structure, more_bands: int = 0) -> Guess:
    """A basis for the first diagonalization, in which `more_bands` empty ones come on top."""
    sizes, basis = setup.sizes, setup.basis
    shells = {
        symbol: [Shell(x.l, x.radial, np.ones((1, 1))) for x in solve_atom(pseudo).orbitals]
        for symbol, pseudo in setup.pseudos.items()
    }
    bands = sizes.bands + sizes.buffer_bands + more_bands
    zeros = np.zeros((basis.spins * len(basis.orbitals), bands))
    psi = Wavefunctions.of(basis, sizes.bands, [None] * len(zeros), zeros, zeros)
    occupations, functions = sizes.scheme.occupy(psi).values, []
    for at_k in basis.orbitals:
        atomic = on_atoms("atomic-orbitals", at_k, structure, shells, single=True)
        count = max(len(atomic), bands + GUESS.extra_functions)
        noise = at_k.noise(count, (setup.settings.seed, _STREAM), GUESS.damping)
        start = map_blocks("atomic-orbitals", _perturbed, noise, atomic)
        empty = has_empty_bands(occupations)
        functions.append(_with_slow_waves(at_k, start, bands) if empty else start)
    psi = psi.replace(coefficients=evaluate(functions) * basis.spins, occupations=occupations)
    return Guess(psi, atomic_density(setup, structure), cold=True)


def atomic_density(setup: Setup, structure: Structure) -> Density:
    """The atoms' densities, scaled to the electrons of the cell and split by the atoms' moments."""
    shares = setup.charges / setup.charges.sum()
    by_spin = [electrons := setup.sizes.electrons * shares]
    if setup.basis.spins == 2:
        moments, counts = structure.moments, setup.sizes.scheme.electrons
        if len(counts) == 2:
            moments = moments + (counts[0] - counts[1] - moments.sum()) * shares
        else:
            moments = np.clip(moments, -electrons, electrons)
        by_spin = [(electrons + moments) / 2, (electrons - moments) / 2]
    coefficients = [setup.free_atoms.at(structure, each / setup.charges) for each in by_spin]
    return Density(setup.basis.density, np.array(coefficients))


def _with_slow_waves(basis: OrbitalBasis, functions: da.Array, bands: int) -> da.Array:
    """Atoms describe empty states badly, and one that the start lacks can stay unfound."""
    pw = basis.plane_waves
    slow = pw.kinetic <= np.sort(pw.kinetic)[min(bands, pw.size - 1)] + 1e-6
    if pw.real:
        slow[1::2] &= pw.lengths > 0  # G = 0 has no imaginary part
    slowest = np.flatnonzero(slow)
    rows = len(functions) + len(slowest)
    return map_blocks("atomic-orbitals", _append_waves, functions, slowest, basis.spans, rows=rows)


def _append_waves(functions: np.ndarray, columns: np.ndarray, span: slice) -> np.ndarray:
    waves = np.equal.outer(columns, np.arange(span.start, span.stop))
    return np.concatenate([functions, waves.astype(functions.dtype)])


def _perturbed(noise: np.ndarray, atomic: np.ndarray) -> np.ndarray:
    functions = noise.copy()
    functions[: len(atomic)] *= GUESS.noise
    functions[: len(atomic)] += atomic
    return functions
