"""Grimme's D3 dispersion, E = -sum_IJ sum_n=6,8 s_n f_n(r) C_n / r^n, plus a three-body term.

The coefficients C_n follow the coordination of each atom. The damping f_n goes to zero (J. Chem.
Phys. 132, 154104 (2010)) or is that of Becke and Johnson (J. Comput. Chem. 32, 1456 (2011)). The
dftd3 library has the parameters and does the sums.
"""

import threading
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from daskisdf.basis.boundary import without_images
from daskisdf.functionals.dispersion import D3Model
from daskisdf.hamiltonian.terms.lattice_sums import Sum, compact
from daskisdf.parallel.threads import in_parallel
from daskisdf.parallel.workers import own_cores
from daskisdf.settings.electrons import OPEN_AXES
from daskisdf.structure import Structure

# The first model fills a table of the library, and one made meanwhile gives wrong numbers.
_MAKING_MODELS = threading.Lock()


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
    axes = OPEN_AXES[boundary]

    def summed(atoms: Structure, cutoffs: Cutoffs) -> Sum:
        return without_images(lambda cell: _sum(_Crystal.of(cell), model, cutoffs), atoms, axes)

    if start is None or not model.three_body or len(axes) == 3:
        return summed(structure, FULL)
    tail = summed(start, FULL)[0] - summed(start, DYNAMICS)[0]
    tail *= (start.volume / structure.volume) ** 2
    energy, forces, stress = summed(structure, DYNAMICS)
    return energy + tail, forces, stress - 2 * tail / structure.volume * np.eye(3)


@dataclass(frozen=True)
class _Crystal:
    """A structure as a key of the cache."""

    numbers: tuple[int, ...]
    positions: bytes
    cell: bytes

    @classmethod
    def of(cls, structure: Structure) -> "_Crystal":
        structure = compact(structure)
        numbers = tuple(atomic_numbers[symbol] for symbol in structure.symbols)
        return cls(numbers, structure.positions.tobytes(), structure.cell.tobytes())


# Two are of the start. A hybrid and its semilocal parent come to the same positions in turn.
@lru_cache(maxsize=4)
def _sum(crystal: _Crystal, model: D3Model, cutoffs: Cutoffs) -> Sum:
    from dftd3.interface import DispersionModel, RationalDampingParam, ZeroDampingParam

    positions, cell = (np.frombuffer(x).reshape(-1, 3) for x in (crystal.positions, crystal.cell))
    numbers, repeats = np.array(crystal.numbers), np.ones(3, dtype=bool)
    count = min(own_cores(), len(positions))
    with _MAKING_MODELS:
        kind = RationalDampingParam if model.becke_johnson else ZeroDampingParam
        damping = kind(method=model.method, atm=model.three_body)
        parts = [DispersionModel(numbers, positions, cell, repeats) for _ in range(count)]

    def share(index: int) -> Any:
        parts[index].set_work_partition(index, count)
        parts[index].set_realspace_cutoff(
            cutoffs.pairs, cutoffs.triples, cutoffs.coordination, width3=cutoffs.taper
        )
        return parts[index].get_dispersion(damping, grad=True)

    shares = in_parallel(share, range(count))
    energy, gradient, virial = (
        np.sum([each[key] for each in shares], axis=0) for key in ("energy", "gradient", "virial")
    )
    return float(energy), -gradient, virial / abs(np.linalg.det(cell))
