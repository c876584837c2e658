"""The eigensolver for all channels. A channel of one chunk is solved within one task."""

from collections.abc import Sequence
from dataclasses import replace
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.hamiltonian.terms.operator import Operator, Projection
from daskisdf.parallel.execution import evaluate, evaluate_together
from daskisdf.parallel.graph import assemble, blocks, defer
from daskisdf.scf.eigensolver import Goal, Solution, solve


def solve_all(
    hamiltonians: Sequence[Operator],
    starts: Sequence[da.Array],
    importances: Sequence[np.ndarray],
    goal: Goal,
) -> list[Solution]:
    problems = list(zip(hamiltonians, starts, importances, strict=True))
    if any(start.npartitions > 1 for start in starts):
        return evaluate_together([solve(*each, goal) for each in problems])
    graphs = []
    for hamiltonian, start, importance in problems:
        arguments = (_in_task(hamiltonian), start, importance, goal)
        solved = defer("eigensolver", _solve_here, *arguments)
        chunks = ((len(importance),), start.chunks[1])
        orbitals = assemble("eigensolver", getitem, [(solved, 0)], chunks, start.dtype)
        graphs.append((orbitals, defer("eigensolver", getitem, solved, 1)))
    return [Solution(orbitals, *rest) for orbitals, rest in evaluate(graphs)]


def _in_task(operator: Operator) -> Delayed:
    """The operator with NumPy blocks in place of its collections."""
    bare = replace(operator, potential=None, projections=())
    vectors = [blocks(each.vectors)[0] for each in operator.projections]
    weights = [each.weights for each in operator.projections]
    return defer("hamiltonian", _filled_in, bare, operator.potential, vectors, weights)


def _filled_in(
    bare: Operator, potential: Any, vectors: list[Any], weights: list[np.ndarray]
) -> Operator:
    return replace(bare, potential=potential, projections=tuple(map(Projection, vectors, weights)))


def _solve_here(*arguments: Any) -> tuple[Any, tuple[Any, ...]]:
    steps, answer = solve(*arguments), None
    try:
        while True:
            answer = steps.send(answer)  # on NumPy blocks, what it asks for is already computed
    except StopIteration as finished:
        found = finished.value
        return found.orbitals, (found.levels, found.errors, found.first_error)
