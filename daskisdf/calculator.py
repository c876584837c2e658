"""The ASE calculator."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, PropertyNotPresent, all_changes
from ase.outputs import Properties, all_outputs

from daskisdf.cluster import active_client, await_workers, dashboard_observer, lost_work
from daskisdf.errors import InputError
from daskisdf.io.atoms import results_of, structure_of
from daskisdf.io.cautions import cautions
from daskisdf.scf.result import Result
from daskisdf.settings import Settings, UserSettings, apply_moments, with_plain_mesh
from daskisdf.structure import Structure
from daskisdf.units import BOHR

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath
    from ase.spectrum.band_structure import BandStructure

    from daskisdf.scf.born_oppenheimer import BornOppenheimer

logger = logging.getLogger(__name__)

_TRIES_WITH_LOST_WORKERS = 4


class DaskISDF(GetOutputsMixin, Calculator):
    """An ASE calculator for plane-wave hybrid DFT: `DaskISDF(xc="HSE06", ecut="20 Ha")`.

    It runs on the active Dask `Client` if there is one, else on threads. While only the positions
    and the cell change, each calculation starts from the orbitals of the last. Results are in eV
    and angstrom.

    Args:
        atoms: Atoms to attach the calculator to.
        **settings: The settings of the electrons, which are checked at once.
    """

    implemented_properties = [  # noqa: RUF012
        *("energy", "free_energy", "forces", "stress", "magmom", "magmoms")
    ]
    accepts_bandpath_keyword = True  # for ASE's calculate_band_structure

    def __init__(self, *, atoms: Atoms | None = None, **settings: Any) -> None:
        self._given = UserSettings.parse(settings)
        self._bandpath: BandPath | None = None
        self._born_oppenheimer: BornOppenheimer | None = None
        self._made_for: tuple[str | None, Settings] | None = None  # its client and settings
        self._result: Result | None = None
        super().__init__(atoms=atoms)
        self.set(**settings)

    def set(self, **settings: Any) -> dict[str, Any]:
        """Change settings, and return those that changed. A refused change changes nothing."""
        bandpath = settings.pop("bandpath", self._bandpath)
        given, before = UserSettings.named(settings), self._given.as_input()
        if isinstance(UserSettings.read("kpts", given.get("kpts")), dict) and before["kpts_shift"]:
            given.setdefault("kpts_shift", None)  # ASE's dictionary brings its own
        # The default kernel of exchange follows the boundary.
        anew = {"exchange_divergence": self.parameters.get("exchange_divergence")}
        self._given, self._bandpath = UserSettings.parse(before | anew | given), bandpath
        after = self._given.as_input()
        self.parameters.update({name: after[name] for name in given})
        changed = {name: value for name, value in after.items() if value != before[name]}
        if changed:
            self.reset()
        return changed

    def reset(self) -> None:
        """Forget the results and free the orbitals."""
        super().reset()
        self._born_oppenheimer = None

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        stress = "stress" in (properties or ())
        known = self._result if stress and self.results and not system_changes else None
        self.results = {}
        if atoms is not None:
            self.atoms = atoms.copy()
        self._result = self._evaluate(*self._input(), stress, known)
        self.results = results_of(self._result)

    def calculate_properties(self, atoms: Atoms, properties: Sequence[str]) -> Properties:
        self.get_potential_energy(atoms)  # ASE's own would repeat a finished SCF
        if "stress" in properties:
            self.get_stress(atoms)
        found = self.export_properties()
        for name in properties:
            if name not in found:
                raise (PropertyNotPresent if name in all_outputs else InputError)(
                    f"There is no property {name!r}. There are {', '.join(found)}."
                )
        return found

    def export_properties(self) -> Properties:
        return Properties({k: v for k, v in self.results.items() if k in all_outputs})

    def band_structure(self) -> BandStructure:
        """The bands along the path given to `set(bandpath=...)`, or ASE's path for the lattice.

        It repeats the SCF, into a temporary store in `directory`.
        """
        from daskisdf.jobs import run_scf
        from daskisdf.jobs.bands import band_structure
        from daskisdf.jobs.parameters import ScfParameters

        with TemporaryDirectory(dir=self.directory) as folder:
            store = f"{folder}/scf.zarr"
            if not run_scf(*self._input(), ScfParameters.parse({"store": store})).finished:
                raise KeyboardInterrupt
            return band_structure(store, self._bandpath).to_ase()

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> np.ndarray:
        """Valence electrons in a cubic angstrom on the FFT grid, of one spin or of both."""
        if not (self.results and self._result):
            raise PropertyNotPresent("density")
        if spin not in (None, 0, 1):
            raise InputError(f"spin must be 0, 1 or None for both, not {spin!r}.")
        density = self._result.density / BOHR**3
        if spin is None:
            return density.sum(axis=0)
        return density[spin] if len(density) == 2 else density[0] / 2

    def get_number_of_grid_points(self) -> np.ndarray:
        """The shape of the FFT grid."""
        return np.array(self.get_pseudo_density().shape)

    def get_number_of_electrons(self) -> float:
        """The valence electrons in the cell."""
        return float(self._get("occupations").sum(axis=(0, 2)) @ self.get_k_point_weights())

    def get_number_of_iterations(self) -> int:
        """The density iterations of the last SCF."""
        return self._get("iterations")

    def get_fermi_levels(self) -> np.ndarray:
        """The Fermi levels of spin up and down in eV, which differ if the magnetization is held."""
        levels = self._get("fermi_levels")
        return np.full(2, self.get_fermi_level()) if levels is None else levels

    def get_homo_lumo(self) -> tuple[float, float]:
        """The highest eigenvalue that is over half occupied, and the lowest that is not, in eV."""
        eigenvalues = self._get("eigenvalues")
        occupied = self._get("occupations") * len(eigenvalues) > 1
        if occupied.all():
            raise PropertyNotPresent("No empty band was computed. Raise bands.")
        return float(eigenvalues[occupied].max()), float(eigenvalues[~occupied].min())

    def get_bz_k_points(self) -> np.ndarray:
        """The whole mesh in fractional coordinates, in the order of ASE's `monkhorst_pack`."""
        settings = self._input()[1] if isinstance(self._given.kpts, dict) else self._given
        size, shift = np.array(settings.kpts), np.array(settings.kpts_shift or 0)
        return (np.indices(settings.kpts).reshape(3, -1).T + shift / 2 - (size + shift) // 2) / size

    def get_bz_to_ibz_map(self) -> np.ndarray:
        """For each point k of the whole mesh, the index of k or -k in `get_ibz_k_points()`."""
        doubled = 2 * np.array(self._input()[1].kpts)

        def cells(kpoints: np.ndarray) -> tuple[np.ndarray, ...]:
            return tuple((np.rint(kpoints * doubled).astype(int) % doubled).T)

        index, computed = np.zeros(doubled, dtype=int), self.get_ibz_k_points()
        index[cells(-computed)] = index[cells(computed)] = np.arange(len(computed))
        return index[cells(self.get_bz_k_points())]

    def get_xc_functional(self) -> str:
        """The setting `xc`."""
        return self._given.xc

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts cold: the orbitals may live on a cluster."""
        return self.__dict__ | {"_born_oppenheimer": None}

    def _outputmixin_get_results(self) -> dict[str, Any]:
        return self.results

    def _input(self) -> tuple[Atoms, Settings]:
        """A copy of the atoms with the initial moments, and the settings for its cell."""
        from daskisdf.pseudo import with_plain_cutoff

        if self.atoms is None:
            raise InputError("The calculator has no atoms. Ask atoms.get_potential_energy().")
        atoms = self.atoms.copy()
        values = with_plain_cutoff(apply_moments(self._given.as_input(), atoms), atoms.symbols)
        return atoms, Settings.parse(with_plain_mesh(values, atoms))

    def _evaluate(self, *arguments: Any) -> Result:
        for _ in range(_TRIES_WITH_LOST_WORKERS - 1):
            try:
                return self._evaluate_once(*arguments)
            except BaseException as error:
                if not lost_work(error):
                    raise
            logger.warning("The orbitals were lost with a worker. Starting this SCF afresh.")
            self._born_oppenheimer = None
            await_workers()
        return self._evaluate_once(*arguments)

    def _evaluate_once(
        self, atoms: Atoms, settings: Settings, stress: bool, known: Result | None
    ) -> Result:
        """`known` is the last result, if only its stress is missing."""
        from daskisdf.jobs.start import start_of
        from daskisdf.scf.born_oppenheimer import BornOppenheimer
        from daskisdf.scf.sizes import grid_of

        structure, client = structure_of(atoms), active_client()
        wanted = (client.id if client else None, settings)
        if not (
            self._born_oppenheimer
            and wanted == self._made_for
            and _same_atoms(self._born_oppenheimer.structure, structure)
        ):
            self._born_oppenheimer = None  # frees the old orbitals before the new ones are made
            for caution in cautions(atoms, settings):
                warnings.warn(caution, stacklevel=1)
            self._born_oppenheimer = BornOppenheimer(
                structure, settings, observer=dashboard_observer(client), start=start_of(settings)
            )
            self._made_for = wanted
        elif known and _was_last(self._born_oppenheimer, structure):
            return self._born_oppenheimer.with_stress(known)
        elif not np.array_equal(structure.cell, self._born_oppenheimer.structure.cell):
            # Each cell has its own plane waves, so that no result depends on those before it.
            grid_of(structure, settings)  # refuses a grid that is now too small
            self._born_oppenheimer.renew_basis(structure.cell)
        return self._born_oppenheimer.evaluate(structure.positions, stress=stress)


def _was_last(surface: BornOppenheimer, structure: Structure) -> bool:
    same_cell = np.array_equal(surface.structure.cell, structure.cell)
    return same_cell and surface.history.at(structure.positions) is not None


def _same_atoms(one: Structure, other: Structure) -> bool:
    return one.symbols == other.symbols and np.array_equal(one.moments, other.moments)
