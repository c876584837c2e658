"""Many calculations of one structure, each against exact exchange.

The calculator starts afresh when its settings change, and does not hand out orbitals, so this
module goes below the public interface for both.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import structures
from ase import Atoms, units
from study import HGH, METHODS, Data, Study

from daskisdf import DaskISDF
from daskisdf.basis.grid import fast_grid
from daskisdf.basis.planewaves import plane_waves_of
from daskisdf.io.atoms import results_of, structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

_STARTING_RANK = 12


@dataclass(frozen=True)
class System:
    """`physics` are the settings that a user must give; `numerics` replace our defaults.

    A perfect crystal of `mesh` cubed cells has the exact exchange of one cell on that mesh of
    k-points, which is far cheaper.
    """

    build: Callable[[], Atoms]
    physics: dict[str, Any]
    numerics: dict[str, Any]
    mesh: int = 1

    def with_empty_bands(self, bands: int) -> "System":
        """For the gap, to about 1 meV. With empty bands a tighter SCF is slow."""
        numerics = self.numerics | {"orbitals": "auto", "tolerance": "1e-8 Ha"}
        return replace(self, physics=self.physics | HGH | {"bands": bands}, numerics=numerics)


def silicon(repeats: int, ecut: float, mesh: int = 1, **numerics: Any) -> System:
    build = partial(structures.silicon, *[repeats] * 3)
    return System(build, {"ecut": f"{ecut} Ha"}, _numerics(ecut) | numerics, mesh)


def alloy(repeats: tuple[int, int, int], ecut: float) -> System:
    build = partial(structures.alloy, *repeats)
    physics = {"ecut": f"{ecut} Ha"} | structures.metal_settings(build())
    return System(build, physics, _numerics(ecut))


def water(molecules: int, ecut: float) -> System:
    physics = {"ecut": f"{ecut} Ha", "dispersion": "D2"}
    return System(partial(structures.water, molecules), physics, _numerics(2 * ecut))


def _numerics(exchange_cutoff: float) -> dict[str, Any]:
    cutoff = f"{exchange_cutoff} Ha"
    return {"orbitals": "complex", "exchange_cutoff": cutoff, "tolerance": "1e-9 Ha"}


SYSTEMS = {
    "smoke": {"Si8": silicon(1, 5, tolerance="1e-7 Ha")},
    "small": {"Si64": silicon(2, 10), "water8": water(8, 25), "Al14Si2": alloy((2, 2, 1), 10)},
    "medium": {
        "Si216": silicon(3, 10, mesh=3),
        "water32": water(32, 25),
        "Al63Si9": alloy((3, 3, 2), 10),
    },
    "paper": {
        "Si216": silicon(3, 20),
        "water64": water(64, 60),
        "Al176Si24": alloy((5, 5, 2), 20),
    },
}
# These end above the lowest cluster of empty bands.
GAP_BANDS = {"Si8": 22, "Si64": 134, "Si216": 444, "water8": 33, "water32": 129, "water64": 257}


class Series:
    """All but the defaults start from the orbitals of one run at t = 12, which are kept."""

    def __init__(self, study: Study, name: str, system: System) -> None:
        self._study, self._name = study, name
        self._system = replace(system, physics=system.physics | study.pseudopotentials)
        self._atoms = kept_structure(study, name, system.build)
        self._orbitals = study.path(f"{name}/orbitals.npz")

    def exact(self) -> Data:
        return self._errors(self._point("exact", None))

    def fitted(self, method: str, rank: float) -> Data:
        return self._errors(self._point(method, rank))

    def defaults(self) -> Data:
        """Against exact exchange on the full grid; in large silicon the coarse one will do."""
        results = self._cold("defaults")
        if self._atoms.symbols.species() == {"Si"} and len(self._atoms) >= 64:
            return self._errors(results)
        full = {"exchange": "exact", "exchange_cutoff": "full", "tolerance": "1e-9 Ha"}
        return self._errors(results, self._cold("exact-full", **full))

    def _cold(self, label: str, **changes: Any) -> Data:
        def compute() -> Data:
            calculator = DaskISDF(**self._system.physics, **changes)
            calculator.get_forces(self._atoms)
            return calculator.results

        return self._once(label, self._system.physics | changes, compute)

    def _point(self, method: str, rank: float | None) -> Data:
        settings = self._system.physics | self._system.numerics | METHODS[method] | {"rank": rank}
        first = (method, rank) == ("SSM", _STARTING_RANK)

        def compute() -> Data:
            if method == "exact" and self._system.mesh > 1:
                return _by_mesh(self._atoms, settings, self._system.mesh)
            structure = structure_of(self._atoms)
            surface = BornOppenheimer(structure, Settings.parse(settings))
            if not first:
                self._point("SSM", _STARTING_RANK)
            if not first and self._orbitals.exists():
                with np.load(self._orbitals) as kept:
                    surface.restore({name: kept[name][()] for name in kept})
            result = surface.evaluate(structure.positions)
            if first:
                state = surface.snapshot()
                names = [name for name in state if name.startswith("history")]
                np.savez(self._orbitals, **{name: np.asarray(state[name]) for name in names})
            return results_of(result)

        return self._once(f"{method}-{rank:g}" if rank else method, settings, compute)

    def _once(self, label: str, settings: Data, compute: Callable[[], Data]) -> Data:
        inputs = [settings, self._atoms.positions]
        return self._study.once(f"{self._name}/{label}", inputs, compute)

    def _errors(self, results: Data, exact: Data | None = None) -> Data:
        """The columns of the paper's table: levels in eV, errors in Ha/atom and Ha/bohr."""
        exact, scale = exact or self._point("exact", None), units.Hartree * len(self._atoms)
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
    calculator = DaskISDF(**settings | {"kpts": [mesh] * 3, "bands": bands, "orbitals": "auto"})
    forces, results = calculator.get_forces(cell), calculator.results
    copies = np.rint(results["kpoint_weights"] * cells).astype(int)
    return results | {
        "free_energy": cells * results["free_energy"],
        "energy_terms": {name: cells * term for name, term in results["energy_terms"].items()},
        "forces": np.tile(forces, (cells, 1)),
        "eigenvalues": np.sort(results["eigenvalues"].repeat(copies, axis=1), axis=None),
        "occupations": -np.sort(-results["occupations"].repeat(copies, axis=1), axis=None),
    }


def kept_structure(study: Study, name: str, build: Callable[[], Atoms]) -> Atoms:
    """Built once: a liquid from dynamics would differ on the next machine."""
    return Atoms(**study.once(f"{name}/structure", None, lambda: _fields(build())), pbc=True)


def _fields(atoms: Atoms) -> Data:
    return {"numbers": atoms.numbers, "positions": atoms.positions, "cell": atoms.cell.array}


def orbitals_of(atoms: Atoms, ecut: float, cutoff: float, **settings: Any) -> np.ndarray:
    """The real orbitals as (n1, n2, n3, bands), on the grid that holds `cutoff` Ha."""
    structure = structure_of(atoms)
    surface = BornOppenheimer(structure, Settings(ecut=f"{ecut} Ha", **settings))
    shape = surface.evaluate(structure.positions).density.shape[1:]
    pw = plane_waves_of(structure.cell, ecut, shape, real=True)
    pw = pw.on_grid(fast_grid(structure.cell, cutoff))
    values = pw.to_grid(np.asarray(surface.history.frames[0].psi.coefficients[0]))
    return values.T.reshape(*pw.shape, -1).astype(float)
