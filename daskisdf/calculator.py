"""The ASE calculator."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, PropertyNotPresent, all_changes

from daskisdf.cluster import active_client, await_workers, dashboard_observer, lost_work
from daskisdf.errors import InputError
from daskisdf.io.atoms import results_of, structure_of
from daskisdf.scf.result import Result
from daskisdf.settings import Settings
from daskisdf.structure import Structure
from daskisdf.units import BOHR

if TYPE_CHECKING:
    from daskisdf.scf.born_oppenheimer import BornOppenheimer

logger = logging.getLogger(__name__)

_TRIES_WITH_LOST_WORKERS = 4


class DaskISDF(GetOutputsMixin, Calculator):
    """Plane-wave hybrid DFT for ASE: `atoms.calc = DaskISDF(xc="HSE06", ecut="20 Ha")`.

    The keywords are the settings in the manual, checked at once. It runs on the active Dask
    `Client` if there is one, else on threads. While only positions change, each calculation
    starts from the orbitals of the last.

    Beside ASE's properties, `results` holds `energy_terms` (eV), `functional` (its definition),
    `exchange` (method, cutoff in eV, rank, fit error in eV for each atom, and which of them were
    automatic), `iterations`, `exchange_builds` and `seconds` (by phase).
    """

    implemented_properties = ["energy", "free_energy", "forces", "magmom"]  # noqa: RUF012

    def __init__(self, *, atoms: Atoms | None = None, **settings: Any) -> None:
        self._settings = Settings.parse(settings)
        self._engine: BornOppenheimer | None = None
        self._client_id: str | None = None
        self._density = np.empty(0)
        super().__init__(atoms=atoms)
        self.set(**settings)

    def set(self, **settings: Any) -> dict[str, Any]:
        """Change settings, and return those that changed. A refused change changes nothing."""
        given = Settings.named(settings)
        before = self._settings.as_input()
        self._settings = Settings.parse(before | given)
        after = self._settings.as_input()
        self.parameters.update({name: after[name] for name in given})
        changed = {name: value for name, value in after.items() if value != before[name]}
        if changed:
            self.reset()
        return changed

    def reset(self) -> None:
        """Forget the results and free the orbitals."""
        super().reset()
        self._engine = None

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        self.results = {}
        if atoms is not None:
            self.atoms = atoms.copy()
        if self.atoms is None:
            raise InputError("The calculator has no atoms. Ask atoms.get_potential_energy().")
        result = self._evaluate(structure_of(self.atoms))
        self._density = result.density
        self.results = results_of(result)

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> np.ndarray:
        """Valence electrons in a cubic angstrom on the FFT grid, of one spin or of both."""
        if not self.results:
            raise PropertyNotPresent("density")
        if spin not in (None, 0, 1):
            raise InputError(f"spin must be 0, 1 or None for both, not {spin!r}.")
        density = self._density / BOHR**3
        if spin is None:
            return density.sum(axis=0)
        return density[spin] if len(density) == 2 else density[0] / 2

    def get_number_of_grid_points(self) -> np.ndarray:
        return np.array(self.get_pseudo_density().shape)

    def get_number_of_electrons(self) -> float:
        return float(self._get("occupations").sum(axis=(0, 2)) @ self.get_k_point_weights())

    def get_number_of_iterations(self) -> int:
        return self._get("iterations")

    def get_bz_k_points(self) -> np.ndarray:
        """The whole mesh in fractional coordinates; `get_ibz_k_points` has those computed."""
        mesh = np.array(self._settings.kpts)
        indices = np.indices(self._settings.kpts).reshape(3, -1).T
        return ((indices + np.array(self._settings.kpts_shift) / 2) / mesh + 0.5) % 1 - 0.5

    def get_xc_functional(self) -> str:
        return self._settings.xc

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts cold: the orbitals may live on a cluster."""
        return self.__dict__ | {"_engine": None}

    def _outputmixin_get_results(self) -> dict[str, Any]:
        return self.results

    def _evaluate(self, structure: Structure) -> Result:
        for _ in range(_TRIES_WITH_LOST_WORKERS - 1):
            try:
                return self._engine_for(structure).evaluate(structure.positions)
            except BaseException as error:
                if not lost_work(error):
                    raise
            logger.warning("The orbitals were lost with a worker. Starting this SCF afresh.")
            self._engine = None
            await_workers()
        return self._engine_for(structure).evaluate(structure.positions)

    def _engine_for(self, structure: Structure) -> BornOppenheimer:
        from daskisdf.scf.born_oppenheimer import BornOppenheimer

        client = active_client()
        client_id = client.id if client else None
        if not (
            self._engine
            and client_id == self._client_id
            and _same_but_for_positions(self._engine.structure, structure)
        ):
            self._engine = None  # frees the old orbitals before the new ones are made
            self._engine = BornOppenheimer(
                structure, self._settings, observer=dashboard_observer(client)
            )
            self._client_id = client_id
        return self._engine


def _same_but_for_positions(one: Structure, other: Structure) -> bool:
    return (
        one.symbols == other.symbols
        and np.array_equal(one.cell, other.cell)
        and np.array_equal(one.moments, other.moments)
    )
