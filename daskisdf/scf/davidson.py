"""The preconditioned block Davidson eigensolver. A converged band adds no more directions."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np

from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.hamiltonian.operator import Operator
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import combine
from daskisdf.parallel.execution import Steps, evaluate_each, with_all_cores
from daskisdf.parallel.graph import map_blocks, on_workers, sum_blocks, then
from daskisdf.scf import subspace

# The subspace starts afresh from the eigenfunctions when it has this many times their number.
_LARGEST_SUBSPACE = 3
# Rounding leaves about this error in an eigenvalue, in Ha, in single and in double precision.
_FLOOR = {True: 3e-12, False: 1e-26}


@dataclass(frozen=True)
class Goal:
    """Stop when the weighted error has fallen by `reduction` and below `most`, or below `least`."""

    reduction: float
    least: float
    most: float
    steps: int


@dataclass(frozen=True)
class Davidson:
    """The eigensolver of an SCF. `tolerance` is the SCF's and `target` this loop's, in Ha."""

    tolerance: float
    target: float = 0.0
    steps: int = 6
    reduction: float = 0.03  # of its error in one call: more is undone by the next potential
    below_density: float = 0.1  # its error over that of the last iteration
    below_target: float = 0.2  # no effort goes into an error below this part of `target`
    empty_error: float = 1e-5  # mean error of the empty eigenvalues in Ha, at any tolerance
    buffer_weight: float = 1e-3  # of a buffer band's error, against an empty band's

    def importances(self, psi: Wavefunctions) -> np.ndarray:
        """The weight of each eigenvalue's error: its electrons, and for an empty band a little."""
        empty = np.maximum(np.sum(psi.occupations[:, : psi.bands] < 0.5, axis=1), 1)
        least = np.minimum(self.tolerance / (self.empty_error * empty * len(psi)), psi.weights)
        weights = np.maximum(abs(psi.electrons), least[:, None])
        weights[:, psi.bands :] *= self.buffer_weight
        return weights

    def solve(
        self, hamiltonian: Hamiltonian, psi: Wavefunctions, scf_error: float
    ) -> tuple[Wavefunctions, float, float]:
        """Better eigenfunctions than `psi`, and the weighted error before and after, in Ha."""
        least, most = self.below_target * self.target, self.below_density * scf_error
        goal = Goal(self.reduction, least / len(psi), most / len(psi), self.steps)
        operators = hamiltonian.operators(psi.basis.orbitals, psi.single)
        found = diagonalize(psi.coefficients, operators, self.importances(psi), goal)
        coefficients, eigenvalues, before, after = found
        return (
            psi.replace(coefficients=coefficients, eigenvalues=eigenvalues),
            sum(before),
            sum(after),
        )


def diagonalize(
    starts: Sequence[da.Array], operators: Sequence[Operator], importances: np.ndarray, goal: Goal
) -> tuple[Any, ...]:
    """Each operator's lowest eigenfunctions, their eigenvalues, and the error before and after.

    There are as many as have an importance, the weight of their error. A start may have more
    functions than that, and need not be orthonormal.
    """
    problems = [(*each, goal) for each in zip(starts, operators, importances, strict=True)]
    solved = evaluate_each("eigensolver", _davidson, problems, importances.shape[1])
    return tuple(zip(*((psi, *rest) for psi, rest in solved), strict=True))


@dataclass(frozen=True, eq=False)
class _Ritz:
    """`space` is a `Subspace` on the workers, of `shape` functions and independent ones."""

    space: Any
    shape: tuple[int, int]
    eigenvalues: np.ndarray
    psi: da.Array
    h_psi: da.Array
    residuals: da.Array
    errors: np.ndarray
    kinetic: np.ndarray


def _davidson(
    start: da.Array, hamiltonian: Operator, importance: np.ndarray, goal: Goal
) -> Steps[tuple[da.Array, tuple[np.ndarray, float, float]]]:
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
            space, functions, h_psi = ritz.eigenvalues, [ritz.psi], [ritz.h_psi]
        arguments = (ritz.residuals, active, hamiltonian.basis.kinetic, ritz.kinetic)
        new = map_blocks("precondition", subspace.precondition, *arguments, rows=len(active))
        ritz, functions, h_psi = yield from _extend(
            hamiltonian, space, functions, h_psi, new, bands, ritz.kinetic
        )
    return ritz.psi, (ritz.eigenvalues, first_error, float(importance @ ritz.errors))


def _extend(
    hamiltonian: Operator,
    space: Any,
    functions: list[da.Array],
    h_psi: list[da.Array],
    new: da.Array,
    bands: int,
    kinetic: np.ndarray | None = None,
) -> Steps[tuple[_Ritz, list[da.Array], list[da.Array]]]:
    """One graph: H times the new functions, Rayleigh-Ritz, and the residuals."""
    basis = hamiltonian.basis
    functions, h_psi = [*functions, new], [*h_psi, hamiltonian.apply(new)]
    projected = sum_blocks("overlap", subspace.projections, functions, h_psi)
    single = kernels.is_single(new.dtype)
    size, arguments = sum(map(len, functions)), (space, projected, bands, single)
    grown = on_workers("rayleigh-ritz", with_all_cores, size, subspace.extend, *arguments)
    vectors, shape, eigenvalues = (
        then("rayleigh-ritz", attrgetter(name), grown)
        for name in ("vectors", "frame.shape", "eigenvalues")
    )
    psi, products = (combine(sets, vectors, bands) for sets in (functions, h_psi))
    residuals = map_blocks("residual", subspace.residuals, psi, products, eigenvalues)
    errors = sum_blocks("residual", subspace.eigenvalue_errors, residuals, basis.kinetic)
    energies: Any = kinetic
    if kinetic is None:
        energies = sum_blocks("kinetic", kernels.weighted_norms, psi, basis.kinetic)
    ritz = (grown, shape, eigenvalues, psi, products, residuals, errors, energies)
    ritz, functions[-1], h_psi[-1] = yield ritz, new, h_psi[-1]
    return _Ritz(*ritz), functions, h_psi
