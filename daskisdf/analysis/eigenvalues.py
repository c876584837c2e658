"""Eigenvalues that the SCF did not compute, from its Hamiltonian: along a path, or empty bands."""

import math
from collections.abc import Callable

import numpy as np
from ase.dft.kpoints import BandPath

from daskisdf.analysis.bands import Bands, filled_bands, find_gap
from daskisdf.analysis.ground_state import GroundState
from daskisdf.errors import InputError
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.scf.bands import FrozenHamiltonian
from daskisdf.units import HARTREE

_EMPTY_BANDS = 4

Progress = Callable[[int, int], None]  # of so many k-points done, and of all


def band_count(state: GroundState, asked: int | None = None) -> int:
    occupations, weights = state.electrons.occupations, state.electrons.kpoint_weights
    filled, (spins, _, stored) = filled_bands(occupations, weights), occupations.shape
    fullest = (occupations.sum(axis=2) @ weights).max() * spins / 2
    occupied = max(filled) if filled else math.ceil(fullest - 1e-6)
    if asked is not None and asked <= occupied:
        raise InputError(f"The electrons fill {occupied} bands. Ask for {occupied + 1} or more.")
    return asked or max(stored, occupied + _EMPTY_BANDS)


def eigenvalues_at(
    state: GroundState, kpoints: np.ndarray, bands: int, progress: Progress | None = None
) -> np.ndarray:
    """In eV, by spin, fractional k-point and band."""
    distinct, places = np.unique(kpoints.round(12), axis=0, return_inverse=True)
    found: list[np.ndarray] = []
    with one_blas_thread():
        parts = (state.structure, state.psi, state.electrons.density, state.exchange_cutoff)
        for eigenvalues in FrozenHamiltonian(state.setup, *parts).eigenvalues(distinct, bands):
            found.append(eigenvalues)
            if progress:
                progress(sum(each.shape[1] for each in found), len(distinct))
    return np.concatenate(found, axis=1)[:, places.ravel()] * HARTREE


def bands_along(
    state: GroundState, path: BandPath, bands: int | None = None, progress: Progress | None = None
) -> Bands:
    electrons = state.electrons
    energies = eigenvalues_at(state, path.kpts, band_count(state, bands), progress)
    filled = filled_bands(electrons.occupations, electrons.kpoint_weights)
    mesh = (electrons.kpoints, electrons.eigenvalues * HARTREE)
    gap = find_gap(path, energies, filled, *mesh) if filled else None
    level, xc = electrons.fermi_level * HARTREE, state.setup.settings.xc
    return Bands(path, energies, level, gap, xc, state.status)
