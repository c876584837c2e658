"""Where jobs meet the electronic structure. Tests put a classical potential here."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from daskisdf.jobs.job import Job
from daskisdf.progress import Observer
from daskisdf.pseudo import PseudoSource, find_sources
from daskisdf.settings import Settings
from daskisdf.structure import Structure

if TYPE_CHECKING:
    from daskisdf.scf.bands import FrozenHamiltonian
    from daskisdf.scf.born_oppenheimer import BornOppenheimer


def checked_sources(structure: Structure, settings: Settings) -> Mapping[str, PseudoSource]:
    """The pseudopotentials of a calculation that can run, found before any store is touched."""
    from daskisdf.scf.sizes import plan, require_memory

    sources = find_sources(structure.symbols, settings)
    require_memory(plan(structure, settings, sources))
    return sources


def new_engine(job: Job, observer: Observer) -> "BornOppenheimer":
    from daskisdf.scf.born_oppenheimer import BornOppenheimer

    return BornOppenheimer(
        job.structure,
        job.settings,
        sources=dict(job.sources),
        observer=observer,
        trajectory=job.kind == "md",
        start=job.start,
    )


def frozen_hamiltonian(engine: "BornOppenheimer", density: np.ndarray) -> "FrozenHamiltonian":
    """H of the engine's last SCF, which gave this `density`."""
    from daskisdf.scf.bands import FrozenHamiltonian

    setup, frame = engine.setup, engine.history.frames[0]
    cutoff = engine.snapshot()["exchange_cutoff"] if setup.functional.is_hybrid else None
    structure = engine.structure.moved_to(frame.positions)
    return FrozenHamiltonian(setup, structure, frame.psi, density, cutoff)
