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
from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions
from daskisdf.exchange.exchange import Exchange, interaction_of
from daskisdf.io.atoms import structure_of
from daskisdf.isdf.clustering import spread_sample
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.layouts import adopt
from daskisdf.progress import Timer
from daskisdf.pseudo import find_sources
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.scf.setup import Setup
from daskisdf.scf.sizes import plan
from daskisdf.settings import Settings
from daskisdf.structure import Structure

# About what the automatic choices come to in silicon at 10 Ha.
RANK, EXCHANGE_CUTOFF = 13.25, 11.0


def repeat_for(atoms: int) -> int:
    repeat = round(np.cbrt(atoms / 8))
    if repeat < 1 or 8 * repeat**3 != atoms:
        raise ValueError(f"A cubic supercell has 8 n^3 atoms (64, 216, 512, ...), not {atoms}.")
    return repeat


@dataclass(frozen=True)
class Supercell:
    """8 x `repeat`^3 atoms, cut into chunks for the workers at hand."""

    repeat: int
    structure: Structure
    setup: Setup

    @classmethod
    def of(cls, repeat: int) -> "Supercell":
        structure = structure_of(silicon(1).repeat(repeat))
        settings = Settings.parse(CASES["si64"].settings)
        sources = find_sources(structure.species, settings)
        sizes = plan(structure, settings, sources)
        return cls(repeat, structure, Setup(structure, settings, sources, sizes))

    def exchange(
        self, timer: Timer, method: str, saved: dict | None = None, **settings: Any
    ) -> Exchange:
        setup = self.setup
        arguments = (setup.settings.replace(**settings), method, self.structure, timer)
        return Exchange(setup.basis, setup.functional, *arguments, saved=saved)

    def local_isdf(self, timer: Timer, saved: dict | None = None) -> Exchange:
        """With local fits, and the same rank and exchange cutoff at every size."""
        choices = {"fit": "local", "rank": RANK, "exchange_cutoff": EXCHANGE_CUTOFF}
        return self.exchange(timer, "isdf", saved, **choices)

    def pair_waves(self) -> PlaneWaves:
        setup = self.setup
        return interaction_of(setup.basis, setup.functional, setup.settings, EXCHANGE_CUTOFF).pairs

    def spread_points(self) -> np.ndarray:
        """Interpolation points for `local_isdf` without K-means: evenly spread."""
        grid, count = self.pair_waves(), round(RANK * self.setup.sizes.bands)
        rng = np.random.default_rng(0)
        return np.sort(spread_sample(np.ones(grid.points), grid.shape, count, rng))

    def wavefunctions(self, coefficients: np.ndarray) -> Wavefunctions:
        rows = self.setup.basis.orbitals[0].chunks
        return self.in_row_layout(evaluate(adopt(coefficients, rows)))

    def in_row_layout(self, coefficients: da.Array) -> Wavefunctions:
        basis, bands = self.setup.basis, len(coefficients)
        return Wavefunctions.of(basis, bands, [coefficients], [np.ones(bands)], [np.zeros(bands)])

    def coefficients(self) -> np.ndarray:
        """In single precision, as an SCF at the default tolerance has them."""
        small = structure_of(silicon(1))
        changes = {"xc": "PBE", "kpts": (self.repeat,) * 3, "tolerance": "1e-5 Ha"}
        changes["orbitals"] = "complex"
        engine = BornOppenheimer(small, Settings.parse(CASES["si64"].settings | changes))
        engine.evaluate(small.positions)
        large = self.setup.basis.orbitals[0].plane_waves
        return np.concatenate([self._unfolded(x, large) for x in engine.history.frames[0].psi])

    def _unfolded(self, orbitals: Orbitals, large: PlaneWaves) -> np.ndarray:
        """Real orthonormal functions that span the orbitals at k and at -k."""
        pw, values = orbitals.plane_waves, np.asarray(orbitals.coefficients)
        miller = np.rint(self.repeat * (pw.miller + pw.kpoint)).astype(int)
        where = np.full(large.shape, len(miller))
        where[tuple(miller.T)] = np.arange(len(miller))
        padded = np.pad(values[orbitals.occupations > 0], ((0, 0), (0, 1)))
        plus, minus = (padded.take(where[tuple(sign * large.miller.T)], 1) for sign in (1, -1))
        both = np.concatenate([plus + minus.conj(), 1j * (minus.conj() - plus)])
        parts = large.from_complex(both * large.scale)
        norms, mixing = np.linalg.eigh(parts @ parts.T)
        kept = norms > 1
        return ((mixing[:, kept] / np.sqrt(norms[kept])).T @ parts).astype(np.float32)
