"""Many calculations of one structure, each against direct exchange."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import structures
from ase import Atoms, units
from stored import single_point
from study import METHODS, Data, Study

from daskisdf import DaskISDF, InputError, read_structure
from daskisdf.basis.grid import fast_grid
from daskisdf.basis.planewaves import plane_waves_of
from daskisdf.io.atoms import structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings


@dataclass(frozen=True)
class System:
    """The `settings` of all its runs, and the `tolerance` of all but the one at the defaults.

    A perfect crystal of `mesh` cubed cells has the exact exchange of one cell on that mesh of
    k-points, which is far cheaper.
    """

    atoms: Callable[[Study, str], Atoms]
    settings: Data
    tolerance: str = "1.1e-9 Ha"  # the tightest that needs no double precision
    mesh: int = 1


def silicon(repeats: int, ecut: float, **settings: Any) -> System:
    build = partial(structures.silicon, *[repeats] * 3)
    return System(partial(_kept, build), _basis(ecut) | settings)


def alloy(repeats: tuple[int, int, int], ecut: float) -> System:
    build = partial(structures.alloy, *repeats)
    return System(partial(_kept, build), _basis(ecut) | structures.metal_settings(build()))


def water(molecules: int, ecut: float, **settings: Any) -> System:
    settings = _basis(ecut) | {"dispersion": "D2"} | settings
    return System(partial(kept_water, molecules), settings)


def kept_water(molecules: int, study: Study, name: str) -> Atoms:
    """The liquid in the file of `--water`, or else the built one."""
    if not (path := getattr(study.options, "water", None)):
        return _kept(partial(structures.water, molecules), study, name)
    atoms = read_structure(path)
    if atoms.symbols.formula.count() != {"O": molecules, "H": 2 * molecules}:
        raise InputError(f"{path} does not hold {molecules} molecules of water.")
    return Atoms(**_fields(atoms), pbc=True)


def _kept(build: Callable[[], Atoms], study: Study, name: str) -> Atoms:
    """Built once: a liquid from dynamics would differ on the next machine."""
    return Atoms(**study.once(f"{name}/structure", None, lambda: _fields(build())), pbc=True)


def _fields(atoms: Atoms) -> Data:
    return {"numbers": atoms.numbers, "positions": atoms.positions, "cell": atoms.cell.array}


def _basis(ecut: float) -> Data:
    return {"ecut": f"{ecut} Ha", "exchange_cutoff": f"{ecut} Ha"}


# The bands of the insulators end above the lowest cluster of empty ones.
SYSTEMS = {
    "smoke": {"Si8": replace(silicon(1, 5, bands=22), tolerance="1e-7 Ha")},
    "small": {
        "Si64": silicon(2, 10),
        "water8": water(8, 25, exchange_cutoff="50 Ha"),
        "Al14Si2": alloy((2, 2, 1), 10),
    },
    "paper": {
        "Si216": replace(silicon(3, 20, bands=444), mesh=3),
        "Al176Si24": alloy((5, 5, 2), 20),
        "water64": water(64, 60, bands=257),
    },
}


class Series:
    """The run at the defaults starts from the atoms, and all others from its orbitals.

    Real orbitals span what complex ones do at Gamma, for a quarter of the work. So that run and
    direct exchange take real ones.
    """

    def __init__(self, study: Study, name: str, system: System) -> None:
        self._study, self._name, self._system = study, name, system
        self._settings = system.settings | study.pseudopotentials
        self._atoms = system.atoms(study, name)

    def defaults(self) -> Data:
        return self._errors(self._defaults())

    def complex_defaults(self) -> Data:
        return self._errors(self._warm("complex", orbitals="complex"))

    def fitted(self, method: str, rank: float) -> Data:
        changes = METHODS[method] | {"rank": rank, "tolerance": self._system.tolerance}
        return self._errors(self._warm(f"{method}-{rank:g}", orbitals="complex", **changes))

    def exact(self) -> Data:
        return self._errors(self._exact())

    def _exact(self) -> Data:
        changes = METHODS["exact"] | {"tolerance": self._system.tolerance}
        if (mesh := self._system.mesh) == 1:
            return self._warm("exact", **changes)
        settings = self._settings | changes
        return self._once("exact", settings, partial(_by_mesh, self._atoms, settings, mesh))

    def _defaults(self) -> Data:
        compute = partial(single_point, self._store("defaults"), self._atoms, self._settings)
        return self._once("defaults", self._settings, compute)

    def _warm(self, label: str, **changes: Any) -> Data:
        settings = self._settings | changes

        def compute() -> Data:
            self._defaults()
            start = {"start_from": str(self._store("defaults"))}
            results = single_point(self._store(label), self._atoms, settings | start)
            shutil.rmtree(self._store(label))
            return results

        return self._once(label, settings, compute)

    def _store(self, label: str) -> Path:
        return self._study.path(f"{self._name}/{label}.zarr")

    def _once(self, label: str, settings: Data, compute: Callable[[], Data]) -> Data:
        inputs = [settings, self._atoms.positions]
        return self._study.once(f"{self._name}/{label}", inputs, compute)

    def _errors(self, results: Data) -> Data:
        """The columns of the paper's table: levels in eV, errors in Ha/atom and Ha/bohr."""
        exact, scale = self._exact(), units.Hartree * len(self._atoms)
        levels, filled = np.ravel(results["eigenvalues"]), filled_bands(results["occupations"])
        exchange = [each["energy_terms"]["exact_exchange"] for each in (results, exact)]
        forces = np.subtract(results["forces"], exact["forces"]) * units.Bohr / units.Hartree
        edges = {"VBM": levels[filled - 1]}
        if len(levels) > filled:
            edges |= {"CBM": levels[filled], "gap": levels[filled] - levels[filled - 1]}
        return edges | {
            "exchange_error": abs(exchange[0] - exchange[1]) / scale,
            "energy_error": abs(results["free_energy"] - exact["free_energy"]) / scale,
            "force_error": np.linalg.norm(forces, axis=1).max(),
            "level_errors": levels[:filled] - np.ravel(exact["eigenvalues"])[:filled],
            "exchange": results["exchange"],
        }


def filled_bands(occupations: np.ndarray) -> int:
    """A half-filled band counts, whichever way the sum of the occupations is rounded."""
    return (round(np.sum(occupations)) + 1) // 2


def _by_mesh(atoms: Atoms, settings: Data, mesh: int) -> Data:
    """The results of a perfect crystal, from the first of its `mesh` cubed cells."""
    cells = mesh**3
    cell = atoms[: len(atoms) // cells]
    cell.cell = atoms.cell.array / mesh
    # Two empty bands at each k-point reach the lowest empty band.
    bands = settings["bands"] // cells + 2 if "bands" in settings else None
    calculator = DaskISDF(**settings | {"kpts": [mesh] * 3, "bands": bands})
    forces, results = calculator.get_forces(cell), calculator.results
    copies = np.rint(results["kpoint_weights"] * cells).astype(int)
    return results | {
        "free_energy": cells * results["free_energy"],
        "energy_terms": {name: cells * term for name, term in results["energy_terms"].items()},
        "forces": np.tile(forces, (cells, 1)),
        "eigenvalues": np.sort(results["eigenvalues"].repeat(copies, axis=1), axis=None),
        "occupations": -np.sort(-results["occupations"].repeat(copies, axis=1), axis=None),
    }


def orbitals_of(atoms: Atoms, ecut: float, cutoff: float, **settings: Any) -> np.ndarray:
    """The real orbitals as (n1, n2, n3, bands), on the grid that holds `cutoff` Ha."""
    structure = structure_of(atoms)
    surface = BornOppenheimer(structure, Settings(ecut=f"{ecut} Ha", **settings))
    shape = surface.evaluate(structure.positions).density.shape[1:]
    pw = plane_waves_of(structure.cell, ecut, shape, real=True)
    pw = pw.on_grid(fast_grid(structure.cell, cutoff))
    values = pw.to_grid(np.asarray(surface.history.frames[0].psi.coefficients[0]))
    return values.T.reshape(*pw.shape, -1).astype(float)
