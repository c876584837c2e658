"""The two-level SCF of arXiv:2208.07731: exchange outside, the density inside."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from daskisdf.basis.state import Channel
from daskisdf.parallel.algebra import orthonormalize, with_precision
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.kernels import hermitian_part, is_single
from daskisdf.scf import outer
from daskisdf.scf.guess import Start
from daskisdf.scf.inner import Iteration, Problem, iterate
from daskisdf.scf.model import Terms
from daskisdf.terms.exchange.term import Exchange
from daskisdf.terms.operator import Operator

# Single precision can bring the error down to this, in Ha for each electron.
SINGLE_PRECISION_LIMIT = 1e-10
# Where the semilocal stage of a hybrid ends, in Ha for each electron.
_SEMILOCAL_STAGE = 1e-5
# An inner SCF cuts the error it began with by this much; the next build undoes any more.
import os

_INNER_REDUCTION = float(os.environ.get("INNER", 0.01))
# The part of the tolerance that is left to the last inner SCF.
_INNER_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Status:
    """After a density iteration. `error` counts what is known of exchange too."""

    stage: str
    iteration: Iteration
    builds: int
    energy: float
    error: float


@dataclass(frozen=True, eq=False)
class Converged:
    """`levels` are those of the orbitals' own exchange operator."""

    iteration: Iteration
    levels: np.ndarray
    exchange_energy: float
    builds: int
    error: float


Progress = Generator[Status, None, Converged]


def converge(
    problem: Problem, terms: Terms, start: Start, exchange: Exchange | None, rough: Terms
) -> Progress:
    """Yield after each density iteration, for as long as it takes.

    A cold start of a hybrid first converges the semilocal `rough` terms loosely.
    """
    channels, density = start.channels, start.density
    if exchange is None:
        state = yield from _inner(problem, terms, None, channels, density, problem.tolerance)
        return Converged(
            state, np.array([each.levels for each in state.channels]), 0, 0, state.error
        )
    if start.cold:
        target = _SEMILOCAL_STAGE * sum(problem.filling.electrons)
        state = yield from _inner(problem, rough, None, channels, density, target)
        channels, density = state.channels, state.following
    operators: list[Operator] | None = None
    builds = 0
    while True:
        build, builds = exchange.build(channels), builds + 1
        with problem.timer("exchange"):
            energy = outer.exchange_energy(channels, build.applied)
            last = (
                outer.mismatch(problem, channels, build.applied, operators) if operators else None
            )
            if last and build.settled and last.error + state.error <= problem.tolerance:
                levels = [
                    np.linalg.eigvalsh(np.diag(channel.levels) + hermitian_part(matrix))
                    for channel, matrix in zip(channels, last.matrices, strict=True)
                ]
                return Converged(state, np.array(levels), energy, builds, last.error + state.error)
            operators = outer.next_operators(
                channels, build.applied, None if build.changed else last
            )
        target = _INNER_SHARE * problem.tolerance
        state = yield from _inner(
            problem, terms, operators, channels, density, target, builds, energy
        )
        channels, density = state.channels, state.following


def _inner(
    problem: Problem,
    terms: Terms,
    operators: list[Operator] | None,
    channels: list[Channel],
    density: np.ndarray,
    target: float,
    builds: int = 0,
    exchange_energy: float = 0.0,
) -> Generator[Status, None, Iteration]:
    """One inner SCF, which goes over to double precision when single can do no more."""
    limit = SINGLE_PRECISION_LIMIT * sum(problem.filling.electrons)
    while True:
        for state in iterate(problem, terms, operators, channels, density, target):
            error = max(state.error, state.first_error) if operators else state.error
            stage = "hybrid" if operators else "semilocal"
            yield Status(stage, state, builds, state.energy - exchange_energy, error)
            if is_single(state.channels[0].orbitals.dtype) and target < limit > state.error / 100:
                break
            if state.error <= max(target, _INNER_REDUCTION * state.first_error * bool(operators)):
                return state
        channels, density = in_double_precision(state.channels), state.following


def in_double_precision(channels: list[Channel]) -> list[Channel]:
    orbitals = [orthonormalize(with_precision(each.orbitals, single=False)) for each in channels]
    return [replace(c, orbitals=each) for c, each in zip(channels, evaluate(orbitals), strict=True)]
