"""Between ASE's atoms and the variables of a store that have no `step`, in the store's units."""

from collections.abc import Iterator, Mapping

import numpy as np
from ase import Atoms, units

from daskisdf.dynamics.constraints import Freedom
from daskisdf.errors import InputError


def system_of(atoms: Atoms, moving: bool) -> dict[str, np.ndarray]:
    """The store's variables. Unsupported constraints are refused if the atoms will be `moving`."""
    free = np.zeros((2, len(atoms), 3), dtype=bool)
    fixed, fixed_scaled = _held(atoms, moving) if atoms.constraints else free
    # A fractional constraint that pins a Cartesian axis is listed as that too.
    fixed |= Freedom.of(atoms.cell.array, fixed, fixed_scaled).immobile
    fixed_scaled[fixed.all(axis=1)] = False

    return {
        "numbers": atoms.numbers.astype(np.int64),
        "masses": np.array(atoms.get_masses(), dtype=float),
        "moments": np.array(atoms.get_initial_magnetic_moments(), dtype=float),
        "cell": atoms.cell.array.copy(),
        "fixed": fixed,
        "fixed_scaled": fixed_scaled,
        "input_positions": atoms.positions.copy(),
        "input_velocities": atoms.get_velocities() * units.fs,
    }


def atoms_of(
    system: Mapping[str, np.ndarray], positions: np.ndarray, velocities: np.ndarray | None = None
) -> Atoms:
    """ASE's atoms, with masses, moments, velocities and constraints only where not the default."""
    atoms = Atoms(system["numbers"], positions=positions, cell=system["cell"], pbc=True)
    if (system["masses"] != atoms.get_masses()).any():
        atoms.set_masses(system["masses"])
    if system["moments"].any():
        atoms.set_initial_magnetic_moments(system["moments"])
    if velocities is not None and velocities.any():
        atoms.set_velocities(velocities / units.fs)
    if system["fixed"].any() or system["fixed_scaled"].any():
        atoms.constraints = list(constraints_of(system["fixed"], system["fixed_scaled"]))
    return atoms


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


def constraints_of(fixed: np.ndarray, fixed_scaled: np.ndarray) -> Iterator[object]:
    """ASE's constraints that hold these Cartesian and these fractional coordinates."""
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    for held, partly in (fixed, FixCartesian), (fixed_scaled, FixScaled):
        for mask in np.unique(held[held.any(axis=1)], axis=0):
            indices = np.flatnonzero((held == mask).all(axis=1))
            yield FixAtoms(indices) if mask.all() else partly(indices, mask)
