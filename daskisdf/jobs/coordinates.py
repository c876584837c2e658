"""What a relaxation varies: the positions, or with them the cell, through ASE's cell filters."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from daskisdf.errors import InputError
from daskisdf.jobs.bonds import Tensions
from daskisdf.jobs.job import Job
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.jobs.procedure import largest
from daskisdf.jobs.search import Point
from daskisdf.jobs.strains import Strains
from daskisdf.scf.result import Result


@dataclass(frozen=True)
class CellOptions:
    # A strain counts as a move of sqrt(volume / this), in bohr. The cell is then about as stiff as
    # a bond, whatever its size, so one first guess of the Hessian serves both.
    stiff_length: float = 19.0
    # In limits on a step, a strain counts as a move of this many bohr: 5% is ASE's 0.2 angstrom.
    reach: float = 7.5
    # A new basis is futile if it leaves more than this share of the least stress of those before.
    progress: float = 0.8
    most_futile: int = 3  # after which the cell is going to and fro across a jump in the stress


CELL = CellOptions()


class Positions:
    """The coordinates of a relaxation in a fixed cell: a row for each atom, in bohr."""

    def __init__(self, job: Job, parameters: RelaxParameters) -> None:
        self._freedom, self._parameters = job.freedom, parameters
        self._structure = job.structure
        self.start, self.atoms = self._structure.positions, len(self._structure)

    def geometry(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The positions, and the cell if it moves."""
        return coordinates, None

    def point(self, coordinates: np.ndarray, result: Result) -> Point:
        return Point(coordinates, self.project(result.reported_forces), result.free_energy)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The part of a step or of forces that no constraint forbids."""
        return self._freedom.project(vectors)

    def tensions(self, point: Point) -> Tensions:
        """The forces on the atoms as tensions, in the starting cell."""
        structure = self._structure.moved_to(point.coordinates[: self.atoms])
        return Tensions(structure, point.forces[: self.atoms], self._freedom)

    def length(self, step: np.ndarray) -> float:
        """The longest move in a step, in bohr."""
        return largest(step)

    def shortened(self, step: np.ndarray, limit: float) -> np.ndarray:
        return step * (limit / max(self.length(step), limit))

    def excess(self, forces: np.ndarray) -> float:
        """About how many times too large the forces on the coordinates are."""
        return largest(forces) / self._parameters.fmax

    def residuals(self, point: Point, result: Result | None) -> tuple[float, float]:
        """The largest free force and stress, which fmax and smax limit."""
        return largest(point.forces), 0.0


class PositionsAndCell(Positions):
    """Positions in the starting cell, and three rows for its deformation. The energy is enthalpy.

    Atoms that are held follow the strain: they keep their fractional coordinates.
    """

    def __init__(self, job: Job, parameters: RelaxParameters) -> None:
        from ase.filters import FrechetCellFilter, UnitCellFilter

        super().__init__(job, parameters)
        structure, pressure = job.structure, parameters.pressure
        self._cell, self._volume = structure.cell, structure.volume
        self._strains = _strains_of(job, parameters)
        self._projector = self._strains.projector(structure.cell)
        self._scale = math.sqrt(structure.volume / CELL.stiff_length)
        # The filters only do algebra, so atomic units serve.
        self._atoms = Atoms(positions=structure.positions, cell=structure.cell, pbc=True)
        # Each kind of constraint is linear in the coordinates of one of the two filters.
        if self._strains.holds_components:
            self._filter = UnitCellFilter(
                self._atoms, cell_factor=self._scale, scalar_pressure=pressure
            )
        else:
            self._filter = FrechetCellFilter(
                self._atoms, exp_cell_factor=self._scale, scalar_pressure=pressure
            )
        with _quiet_logarithm():
            self.start = np.vstack([structure.positions, self._filter.get_positions()[-3:]])

    def geometry(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._filter.set_positions(coordinates.copy())
        if np.array_equal(coordinates, self.start):  # to the last bit
            return coordinates[:-3], self._cell
        return self._atoms.get_positions(), self._atoms.cell.array.copy()

    def point(self, coordinates: np.ndarray, result: Result) -> Point:
        _, cell = self.geometry(coordinates)
        self._atoms.calc = SinglePointCalculator(
            self._atoms,
            forces=result.reported_forces,
            stress=full_3x3_to_voigt_6_stress(result.stress),
        )
        with _quiet_logarithm():
            forces = self.project(self._filter.get_forces())
        work = self._parameters.pressure * abs(np.linalg.det(cell))
        return Point(coordinates, forces, result.free_energy + work)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        deformation = self._projector @ vectors[-3:].ravel()
        return np.vstack([super().project(vectors[:-3]), deformation.reshape(3, 3)])

    def length(self, step: np.ndarray) -> float:
        return max(largest(step[:-3]), largest(step[-3:]) / self._scale * CELL.reach)

    def excess(self, forces: np.ndarray) -> float:
        stress = np.abs(forces[-3:]).max() * self._scale / self._volume
        return max(super().excess(forces[:-3]), stress / self._parameters.smax)

    def residuals(self, point: Point, result: Result | None) -> tuple[float, float]:
        assert result is not None and result.stress is not None
        _, cell = self.geometry(point.coordinates)
        forces = point.forces[:-3] @ np.linalg.solve(cell, self._cell).T
        unbalanced = result.stress + self._parameters.pressure * np.eye(3)
        free = self._strains.projector(cell) @ unbalanced.ravel()
        return largest(forces), float(np.abs(free).max())


@contextmanager
def _quiet_logarithm() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "logm result may be inaccurate")  # by 1e-13
        yield


def _strains_of(job: Job, parameters: RelaxParameters) -> Strains:
    boundary, cell = job.settings.boundary, job.structure.cell
    if boundary == "isolated":
        raise InputError(
            'With boundary = "isolated" the cell is only a box around the molecule, and cannot be '
            "relaxed. Leave out relax_cell."
        )
    if boundary == "slab" and parameters.pressure:
        raise InputError(
            'With boundary = "slab" the effect of a pressure would depend on the amount of vacuum. '
            "Leave it out, or strain the cell and relax the positions."
        )
    strains = Strains.of(cell, parameters.cell_dofree, parameters.keep_lattice, boundary == "slab")
    if not strains.projector(cell).any():
        raise InputError(
            f'cell_dofree = "{parameters.cell_dofree}" leaves this cell no way to change'
            + " that keeps its lattice" * parameters.keep_lattice
            + " in the plane of the slab" * (boundary == "slab")
            + ". Choose another, or leave out relax_cell."
        )
    return strains
