"""A job: everything that fixes a calculation, in the form in which a store keeps it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms

from daskisdf.dynamics.constraints import Freedom
from daskisdf.io.atoms import structure_of
from daskisdf.io.system import atoms_of
from daskisdf.jobs.parameters import JobParameters
from daskisdf.pseudo import PseudoSource
from daskisdf.settings import Settings
from daskisdf.structure import Structure
from daskisdf.units import BOHR, FEMTOSECOND

if TYPE_CHECKING:
    from daskisdf.scf.start import Start

ANGSTROM_PER_FS = 1 / (BOHR * FEMTOSECOND)  # in atomic units


def settings_in_use(kind: str, settings: Settings) -> Settings:
    """The settings by which a job is sized: dynamics uses no symmetry, whatever they say."""
    return settings.replace(symmetry=False) if kind == "md" else settings


@dataclass(frozen=True, eq=False)
class Job:
    """`system` holds the store's variables that have no `step`, in the store's units.

    A new run and a resumed one both start from these, so they agree to the last bit.
    """

    kind: str
    title: str
    system: Mapping[str, np.ndarray]
    settings: Settings
    parameters: JobParameters
    sources: Mapping[str, PseudoSource]
    start: "Start | None" = None  # of the first SCF; no store keeps it

    @property
    def atoms(self) -> Atoms:
        """The atoms as they were given."""
        return self._atoms(self.system["input_positions"], self.system["input_velocities"])

    @property
    def structure(self) -> Structure:
        return structure_of(self.atoms)

    @property
    def freedom(self) -> Freedom:
        return Freedom.of(self.system["cell"], self.system["fixed"], self.system["fixed_scaled"])

    def atoms_at(self, positions: np.ndarray, velocities: np.ndarray | None = None) -> Atoms:
        """From atomic units."""
        velocities = np.zeros_like(positions) if velocities is None else velocities
        return self._atoms(positions * BOHR, velocities / ANGSTROM_PER_FS)

    def _atoms(self, positions: np.ndarray, velocities: np.ndarray) -> Atoms:
        atoms = atoms_of(self.system, positions, velocities)
        if self.title:
            atoms.info["title"] = self.title
        return atoms
