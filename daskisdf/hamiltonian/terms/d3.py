"""Grimme's D3 dispersion, E = -sum_IJ sum_n=6,8 s_n f_n(r) C_n / r^n, plus a three-body term.

The coefficients C_n follow the coordination of each atom. The damping f_n goes to zero (J. Chem.
Phys. 132, 154104 (2010)) or is that of Becke and Johnson (J. Comput. Chem. 32, 1456 (2011)). The
dftd3 library has the parameters and does the sums.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from ase.data import atomic_numbers
from ase.geometry import minkowski_reduce

from daskisdf.functionals.dispersion import D3Model
from daskisdf.hamiltonian.terms.lattice_sums import Sum
from daskisdf.parallel.threads import in_parallel
from daskisdf.parallel.workers import own_cores
from daskisdf.structure import Structure

_PERIODIC = {"periodic": (True, True, True), "slab": (True, True, False), "isolated": (False,) * 3}


@dataclass(frozen=True)
class Cutoffs:
    """In bohr. The defaults are pw.x's."""

    pairs: float = 9000**0.5
    coordination: float = 40.0
    triples: float = 40.0
    taper: float = 0.0  # the width in which the three-body term fades out


FULL = Cutoffs()
# The three-body term costs the sixth power of its cutoff, and in full as much as a hybrid's step.
# Beyond this it adds under 1e-5 Ha/bohr to a force, in water and in silicon.
DYNAMICS = replace(FULL, triples=22.0, taper=4.0)


def d3(
    structure: Structure, model: D3Model, boundary: str = "periodic", start: Structure | None = None
) -> Sum:
    """The energy, forces and stress, without images across an open `boundary`.

    Along a trajectory that began at `start`, the three-body term has a short cutoff and a tail
    correction: what lay beyond the cutoff at the start, scaled with the square of the density.
    """
    periodic = _PERIODIC[boundary]
    if start is None or not model.three_body or not any(periodic):
        return _sum(_Geometry.of(structure, periodic), model, FULL)
    energy, forces, stress = _sum(_Geometry.of(structure, periodic), model, DYNAMICS)
    tail = _tail(_Geometry.of(start, periodic), model) * (start.volume / structure.volume) ** 2
    return energy + tail, forces, stress - 2 * tail / structure.volume * np.eye(3)


@dataclass(frozen=True)
class _Geometry:
    """A structure as the library takes it, and as a key of the caches."""

    numbers: tuple[int, ...]
    positions: bytes
    lattice: bytes | None
    volume: float

    @classmethod
    def of(cls, structure: Structure, periodic: tuple[bool, ...]) -> "_Geometry":
        fractional = structure.fractional % 1
        for axis in np.flatnonzero(np.logical_not(periodic)):
            # The widest gap is the vacuum, wherever the cell's faces cut the atoms.
            heights = np.sort(fractional[:, axis])
            lowest = heights[np.diff(heights, prepend=heights[-1] - 1).argmax()]
            fractional[fractional[:, axis] < lowest, axis] += 1
        positions = fractional @ structure.cell
        lattice = np.array(minkowski_reduce(structure.cell, periodic)[0])
        if not periodic[2]:  # the library repeats a cell along all axes or none
            normal = np.cross(*lattice[:2]) / np.linalg.norm(np.cross(*lattice[:2]))
            lattice[2] = normal * (np.ptp(positions @ normal) + 2 * FULL.pairs)
            positions += lattice[2] / 2 - normal * np.mean(positions @ normal)
        if any(periodic):
            positions = positions @ np.linalg.inv(lattice) % 1 @ lattice
        numbers = tuple(atomic_numbers[symbol] for symbol in structure.symbols)
        repeated = lattice.tobytes() if any(periodic) else None
        return cls(numbers, positions.tobytes(), repeated, structure.volume)


@lru_cache(maxsize=4)
def _tail(start: _Geometry, model: D3Model) -> float:
    return _sum(start, model, FULL)[0] - _sum(start, model, DYNAMICS)[0]


@lru_cache(maxsize=2)  # a hybrid and its semilocal parent come to the same positions
def _sum(geometry: _Geometry, model: D3Model, cutoffs: Cutoffs) -> Sum:
    parts = min(own_cores(), len(geometry.numbers))
    results = in_parallel(partial(_part, geometry, model, cutoffs, parts), range(parts))
    energy, gradient, virial = (
        np.sum([each[key] for each in results], axis=0) for key in ("energy", "gradient", "virial")
    )
    return float(energy), -gradient, virial / geometry.volume


def _part(
    geometry: _Geometry, model: D3Model, cutoffs: Cutoffs, parts: int, part: int
) -> dict[str, np.ndarray]:
    from dftd3.interface import DispersionModel, RationalDampingParam, ZeroDampingParam

    library = DispersionModel(
        np.array(geometry.numbers),
        np.frombuffer(geometry.positions).reshape(-1, 3),
        None if geometry.lattice is None else np.frombuffer(geometry.lattice).reshape(3, 3),
        np.full(3, geometry.lattice is not None),
    )
    library.set_realspace_cutoff(
        cutoffs.pairs, cutoffs.triples, cutoffs.coordination, width3=cutoffs.taper
    )
    library.set_work_partition(part, parts)
    damping = RationalDampingParam if model.becke_johnson else ZeroDampingParam
    return library.get_dispersion(damping(method=model.method, atm=model.three_body), grad=True)
