"""Orbitals of large silicon cells without their SCF.

The supercell repeats one rattled cell of 8 atoms. Its occupied PBE orbitals are then exactly the
Bloch functions of that cell on the matching mesh, which take seconds.
"""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from benchmarks.cases import CASES, silicon
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.exchange.exchange import Exchange
from daskisdf.io.atoms import structure_of
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.layouts import adopt
from daskisdf.progress import Timer
from daskisdf.pseudo import find_sources
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.scf.setup import Setup
from daskisdf.scf.sizes import plan
from daskisdf.scf.snapshot import unflatten
from daskisdf.settings import Settings
from daskisdf.structure import Structure


@dataclass(frozen=True)
class Supercell:
    """8 x `repeat`^3 atoms, cut into chunks for the workers at hand."""

    repeat: int
    structure: Structure
    model: Setup

    @classmethod
    def of(cls, repeat: int) -> "Supercell":
        structure = structure_of(silicon(1).repeat(repeat))
        return cls(repeat, structure, _setup(structure, Settings.parse(CASES["si64"].settings)))

    def exchange(self, timer: Timer, saved: dict | None = None, **settings: Any) -> Exchange:
        model = self.model
        arguments = (model.settings.replace(**settings), len(self.structure), timer)
        return Exchange(model.basis, model.functional, *arguments, saved=saved)

    def channel(self, orbitals: np.ndarray | da.Array) -> Orbitals:
        (slot,), count = self.model.basis.slots, len(orbitals)
        return Orbitals(slot, evaluate(adopt(orbitals, slot.rows)), np.ones(count), np.zeros(count))

    def orbitals(self) -> np.ndarray:
        """In single precision, as an SCF at the default tolerance has them."""
        (slot,) = self.model.basis.slots
        small = structure_of(silicon(1))
        changes = {"xc": "PBE", "kpts": (self.repeat,) * 3, "tolerance": "1e-5 Ha"}
        changes["orbitals"] = "complex"
        settings = Settings.parse(CASES["si64"].settings | changes)
        engine = BornOppenheimer(small, settings)
        engine.evaluate(small.positions)
        (frame,) = unflatten("history", engine.snapshot(), _setup(small, settings).basis.slots)
        return np.concatenate([self._unfolded(each, slot.pw) for each in frame.channels])

    def _unfolded(self, channel: Orbitals, large: PlaneWaves) -> np.ndarray:
        """Real orthonormal functions that span the orbitals at k and at -k."""
        pw, values = channel.plane_waves, np.asarray(channel.coefficients)
        miller = np.rint(self.repeat * (pw.miller + pw.kpoint)).astype(int)
        where = np.full(large.shape, len(miller))
        where[tuple(miller.T)] = np.arange(len(miller))
        padded = np.pad(values, ((0, 0), (0, 1)))
        plus, minus = (padded.take(where[tuple(sign * large.miller.T)], 1) for sign in (1, -1))
        parts = large.pack(np.concatenate([plus + minus.conj(), 1j * (minus.conj() - plus)]))
        norms, mixing = np.linalg.eigh(parts @ parts.T)
        kept = norms > 1
        return ((mixing[:, kept] / np.sqrt(norms[kept])).T @ parts).astype(np.float32)


def _setup(structure: Structure, settings: Settings) -> Setup:
    sources = find_sources(structure.species, settings)
    return Setup(structure, settings, sources, plan(structure, settings, sources))
