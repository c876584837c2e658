"""A preconditioned block Davidson solver. A band that has converged adds no more directions."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np

from daskisdf.hamiltonian.terms.operator import Operator
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import combine
from daskisdf.parallel.execution import Steps, with_all_cores
from daskisdf.parallel.graph import map_blocks, on_workers, sum_blocks, then
from daskisdf.scf import subspace

# The subspace starts afresh from the eigenfunctions when it has this many times their number.
_LARGEST_SUBSPACE = 3
# Rounding leaves about this error in a level, in single and in double precision.
_FLOOR = {True: 3e-12, False: 1e-26}


@dataclass(frozen=True)
class Goal:
    """Stop when the weighted error has fallen by `reduction` and below `most`, or below `least`."""

    reduction: float
    least: float
    most: float
    steps: int


@dataclass(frozen=True, eq=False)
class Solution:
    """`errors` estimate how far each level is above the true one; `first_error` is weighted."""

    orbitals: da.Array
    levels: np.ndarray
    errors: np.ndarray
    first_error: float


@dataclass(frozen=True, eq=False)
class _Ritz:
    """`space` is a `Subspace` on the workers, of `shape` functions and independent ones."""

    space: Any
    shape: tuple[int, int]
    levels: np.ndarray
    orbitals: da.Array
    applied: da.Array
    residuals: da.Array
    errors: np.ndarray
    kinetic: np.ndarray


def solve(
    hamiltonian: Operator, start: da.Array, importance: np.ndarray, goal: Goal
) -> Steps[Solution]:
    """The lowest eigenfunctions, as many as have an `importance`: the weight of their error.

    `start` may have more functions than that, and need not be orthonormal.
    """
    bands = len(importance)
    ritz, *_ = yield from _extend(hamiltonian, np.zeros(0), [], [], start, bands)
    first_error = float(importance @ ritz.errors)
    target = max(min(goal.reduction * first_error, goal.most), goal.least)
    floor = _FLOOR[kernels.is_single(start.dtype)]
    functions: list[da.Array] = []
    for _ in range(goal.steps):
        weighted = importance * ritz.errors
        active = np.flatnonzero((weighted > target / (2 * bands)) & (ritz.errors > floor))
        if weighted.sum() <= target or not active.size:
            break
        space, (size, independent) = ritz.space, ritz.shape
        full = size + len(active) > _LARGEST_SUBSPACE * max(bands, 32) or independent < size
        if full or not functions:
            space, functions, applied = ritz.levels, [ritz.orbitals], [ritz.applied]
        arguments = (ritz.residuals, active, hamiltonian.slot.kinetic, ritz.kinetic)
        new = map_blocks("precondition", subspace.precondition, *arguments, rows=len(active))
        ritz, functions, applied = yield from _extend(
            hamiltonian, space, functions, applied, new, bands, ritz.kinetic
        )
    return Solution(ritz.orbitals, ritz.levels, ritz.errors, first_error)


def _extend(
    hamiltonian: Operator,
    space: Any,
    functions: list[da.Array],
    applied: list[da.Array],
    new: da.Array,
    bands: int,
    kinetic: np.ndarray | None = None,
) -> Steps[tuple[_Ritz, list[da.Array], list[da.Array]]]:
    """One graph: H times the new functions, Rayleigh-Ritz, and the residuals."""
    slot = hamiltonian.slot
    functions, applied = [*functions, new], [*applied, hamiltonian.apply(new)]
    projected = sum_blocks("overlap", subspace.projections, functions, applied)
    single = kernels.is_single(new.dtype)
    size, arguments = sum(map(len, functions)), (space, projected, bands, single)
    grown = on_workers("rayleigh-ritz", with_all_cores, size, subspace.extend, *arguments)
    vectors, shape, levels = (
        then("rayleigh-ritz", attrgetter(name), grown)
        for name in ("vectors", "frame.shape", "levels")
    )
    orbitals, products = (combine(sets, vectors, bands) for sets in (functions, applied))
    residuals = map_blocks("residual", subspace.residuals, orbitals, products, levels)
    errors = sum_blocks("residual", subspace.level_errors, residuals, slot.kinetic)
    energies: Any = kinetic
    if kinetic is None:
        energies = sum_blocks("kinetic", kernels.weighted_norms, orbitals, slot.kinetic)
    ritz = (grown, shape, levels, orbitals, products, residuals, errors, energies)
    ritz, functions[-1], applied[-1] = yield ritz, new, applied[-1]
    return _Ritz(*ritz), functions, applied
