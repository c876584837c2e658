"""The band structure of the last converged step in a store. The store is only read."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from ase.dft.kpoints import BandPath

from daskisdf.analysis.bands import Bands, filled_bands, find_gap, path_through
from daskisdf.cluster import require_shared
from daskisdf.errors import InputError
from daskisdf.io.store import Electrons
from daskisdf.io.store.checkpoints import Marker, State, newest_whole, read_checkpoint
from daskisdf.io.store.groups import read_root
from daskisdf.io.store.header import located
from daskisdf.jobs.job import Job
from daskisdf.jobs.launch import check_unlocked, stored_job
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.parallel.workers import using_threads
from daskisdf.scf.bands import FrozenHamiltonian
from daskisdf.scf.extrapolation import Frame
from daskisdf.scf.setup import Setup
from daskisdf.scf.sizes import plan, saved_mesh
from daskisdf.units import HARTREE

logger = logging.getLogger(__name__)

_EMPTY_BANDS = 4


def band_structure(
    store: str | os.PathLike[str],
    path: str | BandPath | None = None,
    *,
    points: int | None = None,
    special_points: Mapping[str, Sequence[float]] | None = None,
    bands: int | None = None,
) -> Bands:
    """The bands with the run's own functional, along ASE's path for the lattice or along `path`.

    `path` is a string such as "LGX,KG", which may use the fractional `special_points`.
    """
    store, job = located(store), stored_job(store)
    if not isinstance(path, BandPath):
        path = path_through(job.atoms.cell, path, points, special_points or {})
    elif not np.allclose(path.cell, job.atoms.cell, atol=1e-4):
        raise InputError("The path belongs to another cell than the run's. Make it from that one.")
    state = _last_converged(store)
    electrons = Electrons(**state["electrons"])
    filled = filled_bands(electrons.occupations, electrons.kpoint_weights)
    count = _band_count(bands, electrons, filled)
    distinct, places = np.unique(path.kpts.round(12), axis=0, return_inverse=True)
    found: list[np.ndarray] = []
    with using_threads(job.settings.threads), one_blas_thread():
        for eigenvalues in _hamiltonian(job, electrons, state).eigenvalues(distinct, count):
            found.append(eigenvalues)
            logger.info("%d of %d k-points", sum(each.shape[1] for each in found), len(distinct))
    energies = np.concatenate(found, axis=1)[:, places.ravel()] * HARTREE
    mesh = (electrons.kpoints, electrons.eigenvalues * HARTREE)
    gap = find_gap(path, energies, filled, *mesh) if filled else None
    return Bands(path, energies, electrons.fermi_level * HARTREE, gap, job.settings.xc)


def _last_converged(store: Path) -> State:
    check_unlocked(store)
    require_shared(store)
    state: State = {}
    if markers := [Marker(**entry) for entry in read_root(store).attributes["checkpoints"]]:
        _, state = newest_whole(
            markers, lambda marker: read_checkpoint(store, marker).load(["electrons", "engine"])
        )
    if not state.get("electrons"):
        raise InputError(f"{store} holds no converged electrons. Resume the run first.")
    return state


def _band_count(asked: int | None, electrons: Electrons, filled: list[int] | None) -> int:
    spins, _, stored = electrons.occupations.shape
    fullest = (electrons.occupations.sum(axis=2) @ electrons.kpoint_weights).max() * spins / 2
    occupied = max(filled) if filled else math.ceil(fullest - 1e-6)
    if asked is not None and asked <= occupied:
        raise InputError(f"The electrons fill {occupied} bands. Ask for {occupied + 1} or more.")
    return asked or max(stored, occupied + _EMPTY_BANDS)


def _hamiltonian(job: Job, electrons: Electrons, state: State) -> FrozenHamiltonian:
    structure, saved = job.structure.moved_to(electrons.positions), state["engine"]
    sizes = plan(structure, job.settings, job.sources, saved_mesh(job.settings, saved))
    setup = Setup(structure, job.settings, job.sources, sizes)
    frame = Frame.load(setup, "history0", saved)
    if not np.allclose(frame.positions, electrons.positions, rtol=0, atol=1e-9):
        raise InputError("The stored orbitals are of an unfinished step. Resume the run first.")
    cutoff = saved["exchange_cutoff"] if setup.functional.is_hybrid else None
    return FrozenHamiltonian(setup, structure, frame.psi, electrons.density, cutoff)
