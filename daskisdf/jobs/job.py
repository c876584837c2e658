"""A job: everything that fixes a calculation, in the form in which a store keeps it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms, units

from daskisdf.dynamics.constraints import Freedom
from daskisdf.errors import InputError
from daskisdf.io.atoms import structure_of
from daskisdf.jobs.parameters import JobParameters
from daskisdf.settings import Settings
from daskisdf.structure import Structure
from daskisdf.units import BOHR, FEMTOSECOND

if TYPE_CHECKING:
    from daskisdf.pseudo import PseudoSource

ANGSTROM_PER_FS = 1 / (BOHR * FEMTOSECOND)  # in atomic units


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
    sources: Mapping[str, "PseudoSource"]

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
        system = self.system
        atoms = Atoms(system["numbers"], positions=positions, cell=system["cell"], pbc=True)
        if self.title:
            atoms.info["title"] = self.title
        if (system["masses"] != atoms.get_masses()).any():
            atoms.set_masses(system["masses"])
        if system["moments"].any():
            atoms.set_initial_magnetic_moments(system["moments"])
        if velocities.any():
            atoms.set_velocities(velocities / units.fs)
        if system["fixed"].any() or system["fixed_scaled"].any():
            atoms.constraints = list(_constraints(system["fixed"], system["fixed_scaled"]))
        return atoms


def system_of(atoms: Atoms, moving: bool) -> dict[str, np.ndarray]:
    """Constraints that cannot be honoured are refused if the atoms will be `moving`."""
    free = np.zeros((2, len(atoms), 3), dtype=bool)
    fixed, fixed_scaled = _held(atoms, moving) if atoms.constraints else free
    # A fractional constraint that pins a Cartesian axis is listed as that too.
    fixed |= Freedom.of(atoms.cell.array, fixed, fixed_scaled).immobile
    fixed_scaled[fixed.all(axis=1)] = False

    masses = np.array(atoms.get_masses(), dtype=float)
    if not (np.isfinite(masses) & (masses > 0)).all():
        raise InputError("Every mass must be a positive number. Correct the masses, or drop them.")
    velocities = atoms.get_velocities() * units.fs
    if not np.isfinite(velocities).all():
        raise InputError("Some velocities are not numbers. Correct them, or drop them.")
    return {
        "numbers": atoms.numbers.astype(np.int64),
        "masses": masses,
        "moments": np.array(atoms.get_initial_magnetic_moments(), dtype=float),
        "cell": atoms.cell.array.copy(),
        "fixed": fixed,
        "fixed_scaled": fixed_scaled,
        "input_positions": atoms.positions.copy(),
        "input_velocities": velocities,
    }


def _held(atoms: Atoms, moving: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where Cartesian and fractional coordinates are held."""
    # Imported late, here and below: it loads much of SciPy, and most jobs hold no atom.
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    fixed, fixed_scaled = np.zeros((2, len(atoms), 3), dtype=bool)
    for constraint in atoms.constraints:
        if type(constraint) not in (FixAtoms, FixCartesian, FixScaled):
            if moving:
                raise InputError(
                    f"The constraint {type(constraint).__name__} is not supported here; FixAtoms, "
                    "FixCartesian and FixScaled are. Remove it, or move the atoms with one of "
                    "ASE's own optimisers or integrators and the DaskISDF calculator."
                )
            continue
        if not all(-len(atoms) <= index < len(atoms) for index in constraint.index):
            raise InputError(
                f"A constraint names an atom beyond the {len(atoms)} that there are. "
                "Count the atoms from 0."
            )
        held = fixed_scaled if isinstance(constraint, FixScaled) else fixed
        held[constraint.index] |= getattr(constraint, "mask", True)
    return fixed, fixed_scaled


def _constraints(fixed: np.ndarray, fixed_scaled: np.ndarray) -> Iterator[object]:
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    for held, partly in (fixed, FixCartesian), (fixed_scaled, FixScaled):
        for mask in np.unique(held[held.any(axis=1)], axis=0):
            indices = np.flatnonzero((held == mask).all(axis=1))
            yield FixAtoms(indices) if mask.all() else partly(indices, mask)
