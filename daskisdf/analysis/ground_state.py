"""The last converged electrons of a store, with the basis and the Hamiltonian that they had."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from daskisdf.analysis.checkpoint import from_checkpoint
from daskisdf.analysis.frames import Store
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.cluster import require_shared
from daskisdf.errors import InputError
from daskisdf.io.atoms import structure_of
from daskisdf.io.store import Electrons
from daskisdf.io.store.checkpoints import State
from daskisdf.io.store.groups import read_root
from daskisdf.io.store.header import header_of, located, stored_settings
from daskisdf.io.system import atoms_of
from daskisdf.pseudo import PseudoSource
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.scf.setup import Setup
from daskisdf.structure import Structure


@dataclass(frozen=True, eq=False)
class GroundState:
    """`status` is that of the run. `exchange_cutoff` is a hybrid's, in Ha."""

    electrons: Electrons
    structure: Structure
    setup: Setup
    sources: Mapping[str, PseudoSource]
    exchange_cutoff: float | None
    status: str
    orbitals: Wavefunctions | None

    @property
    def psi(self) -> Wavefunctions:
        assert self.orbitals is not None
        return self.orbitals

    @property
    def caveat(self) -> str:
        """What the user must be told of a run that has not ended well."""
        if self.status == "finished":
            return ""
        step = self.electrons.step
        return f"The run is {self.status}: this is its step {step}, not a final result."


def ground_state(store: Store, *, orbitals: bool = True) -> GroundState:
    """Of the last checkpoint; with `mts`, of its last hybrid step."""
    if orbitals:
        require_shared(located(store))
    restore = partial(_restored, located(store), orbitals)
    return from_checkpoint(store, ["electrons", "engine"], restore, orbitals=orbitals)


def _restored(store: Path, orbitals: bool, state: State) -> GroundState:
    if not state.get("electrons"):
        raise InputError(f"{store} holds no converged electrons. Resume the run first.")
    saved, root = state.get("engine", {}), read_root(store)
    if not saved.get("history_length"):
        raise InputError("The store holds no orbitals.")
    header = header_of(store, root)
    sources = {key: PseudoSource(**each) for key, each in header.pseudopotentials.items()}
    engine = BornOppenheimer(
        structure_of(atoms_of(header.system, header.system["input_positions"])),
        stored_settings(header.settings),
        sources=sources,
        trajectory=header.kind == "md",
    )
    electrons = Electrons(**{"cell": engine.structure.cell, **state["electrons"]})
    sites = saved["history0_positions"] @ np.linalg.inv(saved.get("cell", engine.structure.cell))
    # A run that was stopped may have gone over to the cell of its next step.
    engine.restore(
        {**saved, "cell": electrons.cell, "history_length": int(orbitals), "guide_length": 0}
    )
    moved = abs(sites @ electrons.cell - electrons.positions).max() > 1e-9
    if moved or electrons.density.shape[1:] != engine.setup.basis.density.shape:
        raise InputError("The stored orbitals are of an unfinished step. Resume the run first.")
    return GroundState(
        electrons,
        engine.structure.moved_to(electrons.positions),
        engine.setup,
        sources,
        saved["exchange_cutoff"] if engine.setup.functional.is_hybrid else None,
        root.attributes["status"],
        engine.history.frames[0].psi if orbitals else None,
    )
