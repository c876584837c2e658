"""The density, the electrostatic potential or an orbital of the last checkpoint, as a cube file."""

from dataclasses import dataclass
from pathlib import Path

import ase.io
import numpy as np
import xarray as xr
from ase import Atoms

from daskisdf.analysis.frames import Store
from daskisdf.analysis.images import atoms_at
from daskisdf.analysis.orbital import OrbitalChoice, orbital_on_grid
from daskisdf.errors import InputError
from daskisdf.io.atoms import structure_of
from daskisdf.io.store import Electrons, read_electrons
from daskisdf.io.store.header import stored_settings
from daskisdf.units import BOHR, HARTREE

# Each format, and what it holds.
CUBES = {
    "cube": "the density",
    "spin-cube": "the spin density",
    "potential-cube": "the electrostatic potential",
    "orbital-cube": "an orbital",
    "orbital-density-cube": "the density of an orbital",
}


@dataclass(frozen=True, eq=False)
class Cube:
    """`values` on the density's grid, what they are in which `unit`, and notes for the user."""

    format: str
    electrons: Electrons
    values: np.ndarray
    name: str
    unit: str
    remark: str
    notes: tuple[str, ...] = ()

    def write(self, run: xr.Dataset, path: Path) -> list[str]:
        atoms = atoms_at(run, self.electrons.positions * BOHR, self.electrons.cell * BOHR)
        # The grid covers one cell, and a viewer should find the atoms inside it.
        starts = _first_points(atoms, stored_settings(run.attrs["settings"]).open_axes, self.values)
        corner = starts / self.values.shape
        atoms.wrap(center=corner + 0.5)
        what = f"{self.name} at step {self.electrons.step}"
        comment = f"daskisdf {what}, {self.unit}"
        grid = {"data": np.roll(self.values, -starts, (0, 1, 2)), "origin": corner @ atoms.cell}
        ase.io.write(str(path), atoms, "cube", False, comment=comment, **grid)
        return [f"The {what}, in {self.unit}, {self.remark}.", *self.notes]


def _first_points(atoms: Atoms, open_axes: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    """Where the cube begins: in the middle of the vacuum, along the open axes."""
    from daskisdf.basis.boundary import vacuum

    middles = vacuum(structure_of(atoms))[0] if open_axes else np.zeros(3)
    nearest = middles - np.ceil(middles - atoms.get_scaled_positions(wrap=False)[0])  # keeps atom 1
    return np.rint(nearest * np.isin(range(3), open_axes) * values.shape).astype(int)


def cube_of(store: Store, format: str, choice: OrbitalChoice) -> Cube:
    """Without a `format`, an orbital comes with its sign at Gamma, and elsewhere as a density."""
    if format in ("cube", "spin-cube"):
        return _density(read_electrons(store), format)
    if format == "potential-cube":
        return _potential(store)
    return _orbital(store, format, choice)


def _density(electrons: Electrons, format: str) -> Cube:
    density_sr, spin = np.asarray(electrons.density), format == "spin-cube"
    if spin and len(density_sr) == 1:
        raise InputError("This run has no spin, so no spin density. Use the format cube.")
    density = density_sr[0] - density_sr[1] if spin else density_sr.sum(axis=0)
    count = density.mean() * abs(np.linalg.det(electrons.cell))
    name = f"{'spin' if spin else 'valence'} density"
    return Cube(format, electrons, density, name, "electrons/bohr^3", f"integrates to {count:z.4f}")


def _potential(store: Store) -> Cube:
    from daskisdf.analysis.ground_state import ground_state
    from daskisdf.analysis.potential import electrostatic_potential

    state = ground_state(store, orbitals=False)
    values, is_true = electrostatic_potential(state)
    name = "electrostatic potential energy of an electron"
    fermi = state.electrons.fermi_level * HARTREE
    remark = f"is on the scale of the eigenvalues, where the Fermi level is {fermi:.4f} eV"
    notes = ["It is true only within half the box of all the charge: the rest needs more memory."]
    rest = (name, "eV", remark, tuple(notes) * (not is_true))
    return Cube("potential-cube", state.electrons, values * HARTREE, *rest)


def _orbital(store: Store, format: str, choice: OrbitalChoice) -> Cube:
    from daskisdf.analysis.ground_state import ground_state

    state = ground_state(store)
    found = orbital_on_grid(state.psi, choice)
    values = found.values / np.sqrt(state.structure.volume)
    remark = f"is normalised to 1. The eigenvalue is {found.eigenvalue * HARTREE:.4f} eV"
    remark += f" and the occupation {found.occupation:z.3f}"
    if format == "orbital-cube" and not found.at_gamma:
        raise InputError(
            f"The orbital of {found.name} is complex and not periodic. Use the format "
            "orbital-density-cube, or the k-point 0,0,0."
        )
    if format == "orbital-density-cube" or not found.at_gamma:
        rest = (f"density of {found.name}", "electrons/bohr^3", remark, found.notes)
        return Cube("orbital-density-cube", state.electrons, abs(values) ** 2, *rest)
    rest = (f"orbital of {found.name}", "bohr^-3/2", remark, found.notes)
    return Cube("orbital-cube", state.electrons, _real(values), *rest)


def _real(values: np.ndarray) -> np.ndarray:
    """An orbital at Gamma with the phase that makes it real, and its largest lobe positive.

    In a degenerate level no phase may do that, but its real part is an orbital of that level too.
    """
    real = (values * np.exp(-0.5j * np.angle(np.sum(values**2)))).real
    return (
        real
        * np.sign(real.flat[abs(real).argmax()])
        * np.linalg.norm(values)
        / np.linalg.norm(real)
    )
