"""The two-level SCF of arXiv:2208.07731: exchange outside, the density inside."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from daskisdf.basis.state import Channel
from daskisdf.parallel.algebra import orthonormalize, with_precision
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.kernels import is_single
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
_INNER_REDUCTION = 0.01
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


@dataclass(frozen=True, eq=False)
class _Round:
    """What an inner SCF is given of exchange, and the error that the last build showed."""

    operators: list[Operator] | None = None
    builds: int = 0
    counted_twice: float = 0.0
    error: float = 0.0


_SEMILOCAL = _Round()
Progress = Generator[Status, None, Converged]


def converge(
    problem: Problem, terms: Terms, start: Start, exchange: Exchange | None, rough: Terms
) -> Progress:
    """Yield after each density iteration, for as long as it takes.

    A cold start of a hybrid first converges the semilocal `rough` terms loosely.
    """
    channels, density = start.channels, start.density
    if exchange is None:
        state = yield from _inner(problem, terms, channels, density, problem.tolerance)
        return Converged(
            state, np.array([each.levels for each in state.channels]), 0, 0, state.error
        )
    if start.cold:
        target = _SEMILOCAL_STAGE * sum(problem.filling.electrons)
        state = yield from _inner(problem, rough, channels, density, target)
        channels, density = state.channels, state.following
    operators: list[Operator] | None = None
    builds, before = 0, 0.0
    while True:
        build, builds = exchange.build(channels), builds + 1
        with problem.timer("exchange"):
            energy = outer.exchange_energy(channels, build.applied)
            last, error = None, 0.0
            if operators:
                last = outer.mismatch(problem, channels, build.applied, operators)
                error = outer.remaining_error(last.error, before or state.first_error)
                if build.settled and error + state.error <= problem.tolerance:
                    levels = outer.own_levels(channels, last)
                    return Converged(state, levels, energy, builds, error + state.error)
            before = last.error if last else 0.0
            last = None if build.changed else last
            operators = outer.next_operators(channels, build.applied, last)
        round_ = _Round(operators, builds, energy + outer.overshoot_energy(channels, last), error)
        target = _INNER_SHARE * problem.tolerance
        state = yield from _inner(problem, terms, channels, density, target, round_)
        channels, density = state.channels, state.following


def _inner(
    problem: Problem,
    terms: Terms,
    channels: list[Channel],
    density: np.ndarray,
    target: float,
    round_: _Round = _SEMILOCAL,
) -> Generator[Status, None, Iteration]:
    """One inner SCF, which goes over to double precision when single can do no more."""
    limit = SINGLE_PRECISION_LIMIT * sum(problem.filling.electrons)
    stage = "hybrid" if round_.operators else "semilocal"
    while True:
        for state in iterate(problem, terms, round_.operators, channels, density, target):
            began_with = state.first_error if round_.operators else 0.0
            error = max(state.error, began_with, round_.error)
            yield Status(stage, state, round_.builds, state.energy - round_.counted_twice, error)
            if is_single(state.channels[0].orbitals.dtype) and target < limit > state.error / 100:
                break
            if state.error <= max(target, _INNER_REDUCTION * began_with):
                return state
        channels, density = in_double_precision(state.channels), state.following


def in_double_precision(channels: list[Channel]) -> list[Channel]:
    orbitals = [orthonormalize(with_precision(each.orbitals, single=False)) for each in channels]
    return [replace(c, orbitals=each) for c, each in zip(channels, evaluate(orbitals), strict=True)]
