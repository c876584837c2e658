"""The preconditioned block Davidson eigensolver. A converged band adds no more directions."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter, getitem
from typing import Any

import dask.array as da
import numpy as np

from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.stack import stacked
from daskisdf.hamiltonian.operator import Operator
from daskisdf.hamiltonian.stacked import StackedOperator
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import combine, overlap
from daskisdf.parallel.execution import (
    Steps,
    evaluate,
    evaluate_together,
    in_one_task,
    run_steps,
    with_all_cores,
)
from daskisdf.parallel.graph import assemble, defer, map_blocks, on_workers, sum_blocks, then
from daskisdf.parallel.layouts import Layout, spans, split
from daskisdf.scf import subspace

# The subspace starts afresh from the eigenfunctions when it has this many times their number.
_LARGEST_SUBSPACE, _FEW_BANDS = 3, 32
# The coefficients of the bands of one batch of k-points, so that its subspace stays in the cache.
_BATCH = 2**17
# Rounding leaves about this error in an eigenvalue, in Ha, in single and in double precision.
_FLOOR = {True: 3e-12, False: 1e-26}
# A mean fall of the eigenvalues below this, in Ha, may be rounding.
_NOISE = 1e-4


@dataclass(frozen=True)
class Goal:
    """Stop when the weighted error has fallen by `reduction` and below `most`, or below `least`.

    With `unseen`, corrections take the smoothed operator, which leaves that part of the error.
    """

    reduction: float
    least: float
    most: float
    steps: int
    unseen: float = 0.0


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """For each operator: psi, H psi, the eigenvalues, and their weighted error before and after.

    `gains` are how far the weighted eigenvalues fell, in Ha.
    """

    psi: Sequence[da.Array]
    h_psi: Sequence[da.Array]
    eigenvalues: Sequence[np.ndarray]
    first_errors: Sequence[float]
    errors: Sequence[float]
    gains: Sequence[float]


def diagonalize(
    starts: Sequence[da.Array],
    operators: Sequence[Operator],
    importances: np.ndarray,
    goal: Goal,
    known: Sequence[tuple[da.Array, Operator]] | None = None,
) -> Eigenpairs:
    """Each operator's lowest eigenfunctions: as many as have an importance, their error's weight.

    A start may have more functions than that, and need not be orthonormal. H times it may be
    `known`, as an array plus an operator on it. Problems of one chunk are solved in batches, each
    within one task.
    """
    updates: Sequence[Any] = known or [None] * len(starts)
    problems = list(zip(starts, operators, importances, updates, strict=True))
    if any(x.npartitions > 1 for x in starts) or not isinstance(operators[0], Operator):
        found = evaluate_together([_davidson(*each, goal) for each in problems])
        return Eigenpairs(*zip(*found, strict=True))
    sets, small, bands = [], [], importances.shape[1]
    for batch in _batches(operators, bands):
        solved = in_one_task("eigensolver", _solve_batch, [problems[n] for n in batch], goal)
        small.append(defer("eigensolver", getitem, solved, -1))
        for place, n in enumerate(np.repeat(batch, 2).tolist()):
            like = ((bands,), starts[n].chunks[1]), starts[n].dtype
            sets.append(assemble("eigensolver", getitem, [(solved, place)], *like))
    sets, small = evaluate(sets, small)
    rest: list[Any] = [np.concatenate(each) for each in zip(*small, strict=True)]
    return Eigenpairs(sets[::2], sets[1::2], *rest)


def _batches(operators: Sequence[Operator], bands: int) -> list[list[int]]:
    """Neighbours that share a potential: as many batches as cores, or a multiple of that."""
    pw, cores = operators[0].basis.plane_waves, Layout.for_workers().cores
    count = cores * math.ceil(len(operators) * bands * pw.size / _BATCH / cores)
    spins = itertools.groupby(range(len(operators)), lambda n: id(operators[n].potential))
    groups = [list(same) for _, same in spins]
    return [
        x[span] for x in groups for span in spans(split(len(x), math.ceil(count / len(groups))))
    ]


def _solve_batch(problems: list[Any], goal: Goal) -> list[Any]:
    """psi and H psi of each problem in turn, and last the other results of all."""
    if len(problems) == 1:
        psi, h_psi, *rest = run_steps(_davidson(*problems[0], goal))  # type: ignore[call-arg]
        return [psi, h_psi, [np.array([each]) for each in rest]]
    starts, operators, importances, known = zip(*problems, strict=True)
    operator, update = StackedOperator.of(operators, starts[0]), None
    if known[0]:
        products, changes = zip(*known, strict=True)
        update = stacked(products), StackedOperator.of(changes, starts[0])
    steps = _davidson(stacked(starts), operator, np.array(importances), update, goal)
    psi, h_psi, *rest = run_steps(steps)
    sizes = enumerate(operator.basis.sizes)
    return [*(each[k, :, :size].copy() for k, size in sizes for each in (psi, h_psi)), rest]


@dataclass(frozen=True, eq=False)
class _Ritz:
    """`space` is a `Subspace` on the workers."""

    space: Any
    is_independent: bool
    eigenvalues: np.ndarray
    psi: da.Array
    h_psi: da.Array
    residuals: da.Array
    errors: np.ndarray
    kinetic: np.ndarray


def _davidson(
    start: Any, hamiltonian: Any, importance: np.ndarray, known: Any, goal: Goal
) -> Steps[tuple[Any, ...]]:
    """The fields of `Eigenpairs` for one k-point, or with a first axis over several.

    Only the start needs all of H. The error of a smoothed one in the corrections enters the
    eigenvalues in second order. They are kept outside the start, or the two would disagree there.
    """
    bands, nothing = importance.shape[-1], importance[..., :0]
    product = (known[1] if known else hamiltonian).apply(start)
    product = map_blocks("hamiltonian", np.add, product, known[0]) if known else product
    ritz, *_ = yield from _extend(hamiltonian.basis, nothing, [start], [product], bands)
    first: Any = ritz.psi if goal.unseen else None
    del product
    first_error, highest = np.vecdot(importance, ritz.errors), ritz.eigenvalues
    unseen = goal.unseen * first_error
    target = np.maximum(np.clip(goal.most, unseen, goal.reduction * first_error), goal.least)
    floor = _FLOOR[kernels.is_single(start.dtype)]
    functions: list[da.Array] = []
    hamiltonian = hamiltonian.smoothed if goal.unseen else hamiltonian
    for _ in range(goal.steps):
        weighted = importance * ritz.errors
        active = (weighted > target[..., None] / (2 * bands)) & (ritz.errors > floor)
        active &= (weighted.sum(axis=-1) > target)[..., None]
        if not (count := int(active.sum(axis=-1).max())):
            break
        space, size = ritz.space, sum(each.shape[-2] for each in functions)
        most = _LARGEST_SUBSPACE * max(bands, _FEW_BANDS)
        if size + count > most or not ritz.is_independent or not functions:
            space, functions, h_psi = ritz.eigenvalues, [ritz.psi], [ritz.h_psi]
        arguments = (ritz.residuals, active, hamiltonian.basis.kinetic, ritz.kinetic)
        new = map_blocks("precondition", subspace.precondition, *arguments, rows=count)
        if goal.unseen:
            inside = combine([first], overlap(first, new), count)
            new = map_blocks("precondition", np.subtract, new, inside)
        sets = [*functions, new], [*h_psi, hamiltonian.apply(new)]
        ritz, functions, h_psi = yield from _extend(
            hamiltonian.basis, space, *sets, bands, ritz.kinetic
        )
        del sets
    error, gain = (np.vecdot(importance, x) for x in (ritz.errors, abs(highest - ritz.eigenvalues)))
    gain = np.where(gain > _NOISE * importance.sum(axis=-1), gain, first_error)
    return ritz.psi, ritz.h_psi, ritz.eigenvalues, first_error, error, gain


def _extend(
    basis: OrbitalBasis,
    space: Any,
    functions: list[da.Array],
    h_psi: list[da.Array],
    bands: int,
    kinetic: np.ndarray | None = None,
) -> Steps[tuple[_Ritz, list[da.Array], list[da.Array]]]:
    """One graph: H times the last functions, which are new, Rayleigh-Ritz, and the residuals."""
    new = functions[-1]
    projected = sum_blocks("overlap", subspace.projections, functions, h_psi)
    single, size = kernels.is_single(new.dtype), sum(each.shape[-2] for each in functions)
    arguments = (space, projected, bands, single)
    grown = on_workers("rayleigh-ritz", with_all_cores, size, subspace.extend, *arguments)
    vectors, is_independent, eigenvalues = (
        then("rayleigh-ritz", attrgetter(name), grown)
        for name in ("vectors", "is_independent", "eigenvalues")
    )
    psi, products = (combine(sets, vectors, bands) for sets in (functions, h_psi))
    residuals = map_blocks("residual", subspace.residuals, psi, products, eigenvalues)
    errors = sum_blocks("residual", subspace.eigenvalue_errors, residuals, basis.kinetic)
    energies: Any = kinetic
    if kinetic is None:
        energies = sum_blocks("kinetic", kernels.weighted_norms, psi, basis.kinetic)
    ritz = (grown, is_independent, eigenvalues, psi, products, residuals, errors, energies)
    ritz, functions[-1], h_psi[-1] = yield ritz, new, h_psi[-1]
    return _Ritz(*ritz), functions, h_psi
