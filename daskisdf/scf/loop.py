"""The two-level SCF of arXiv:2208.07731: exchange outside, the density inside."""

import itertools
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from daskisdf.basis.state import Channel
from daskisdf.exchange.term import Exchange
from daskisdf.hamiltonian.terms.operator import Operator
from daskisdf.parallel.algebra import orthonormalize, with_precision
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.kernels import is_single
from daskisdf.scf import outer
from daskisdf.scf.guess import Start
from daskisdf.scf.inner import Iteration, Problem, iterate
from daskisdf.scf.model import Terms
from daskisdf.scf.overshoot import Overshoot

# Single precision can bring the error down to this, in Ha for each electron.
SINGLE_PRECISION_LIMIT = 1e-10
# Where the semilocal stage of a hybrid ends, in Ha for each electron.
_SEMILOCAL_STAGE = 1e-5
# An inner SCF cuts the error it began with by this much; the next build undoes any more.
_INNER_REDUCTION = 0.01
# The part of the tolerance that is left to the last inner SCF.
_INNER_SHARE = 0.4
# An error of the density turns into a drift, so dynamics goes further if single precision can.
_DYNAMICS_SHARE = 0.25
# The exchange loop is slow if a round leaves more than this part of the error.
_SLOW = 0.1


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
    iteration: Iteration
    exchange_energy: float
    builds: int
    error: float


@dataclass(frozen=True, eq=False)
class _Round:
    """What an inner SCF is given of exchange, and the error that will be left in that."""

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
        state = yield from _inner(problem, terms, channels, density, _target(problem, 1))
        return Converged(state, 0, 0, state.error)
    if start.cold:
        target = _SEMILOCAL_STAGE * sum(problem.filling.electrons)
        state = yield from _inner(problem, rough, channels, density, target)
        channels, density = state.channels, state.following
    return (yield from _hybrid(problem, terms, exchange, channels, density))


def _hybrid(
    problem: Problem, terms: Terms, exchange: Exchange, channels: list[Channel], density: np.ndarray
) -> Progress:
    """Each build shows the error of the round before it, and is followed by a round of its own.

    Ending on a build would waste it. In dynamics the steps would then take turns between a larger
    and a smaller error, which the extrapolation turns into a drift.
    """
    operators: list[Operator] = []
    before, overshoot = 0.0, Overshoot()
    for builds in itertools.count(1):
        build = exchange.build(channels)
        with problem.timer("exchange"):
            energy = outer.exchange_energy(channels, build.applied)
            last, error = None, 0.0
            if operators:
                last = outer.mismatch(problem, channels, build.applied, operators)
                error = outer.error_after_round(last.error, before, overshoot.value)
                if builds == 2 and before <= problem.tolerance:
                    error = min(error, last.error)  # it began converged, so the ratio is noise
            trend = (last, overshoot.value) if last and not build.changed else None
            operators = outer.next_operators(channels, build.applied, trend, overshoot.swung)
        round_ = _Round(operators, builds, energy + outer.overshoot_energy(channels, trend), error)
        target = _target(problem, _INNER_SHARE)
        final = bool(last) and build.settled and error + target <= problem.tolerance
        state = yield from _inner(problem, terms, channels, density, target, round_, final)
        if final:
            break
        slow = last is not None and last.error > _SLOW * before
        overshoot.learn(state.following, trend is not None, slow)
        before = last.error if last else state.first_error
        channels, density = state.channels, state.following
    with problem.timer("exchange"):
        energy += outer.energy_change(operators, channels, state.channels)
    return Converged(state, energy, builds, error + state.error)


def _target(problem: Problem, share: float) -> float:
    target = share * problem.tolerance
    limit = SINGLE_PRECISION_LIMIT * sum(problem.filling.electrons)
    return min(target, max(_DYNAMICS_SHARE * target, limit)) if problem.dynamics else target


def _inner(
    problem: Problem,
    terms: Terms,
    channels: list[Channel],
    density: np.ndarray,
    target: float,
    round_: _Round = _SEMILOCAL,
    final: bool = True,
) -> Generator[Status, None, Iteration]:
    """One inner SCF, which goes over to double precision when single can do no more."""
    limit = SINGLE_PRECISION_LIMIT * sum(problem.filling.electrons)
    stage = "hybrid" if round_.operators else "semilocal"
    while True:
        for state in iterate(problem, terms, round_.operators, channels, density, target):
            began_with = 0.0 if final else state.first_error
            error = max(state.error, began_with) + round_.error
            yield Status(stage, state, round_.builds, state.energy - round_.counted_twice, error)
            if is_single(state.channels[0].orbitals.dtype) and target < limit > state.error / 100:
                break
            if state.error <= max(target, _INNER_REDUCTION * began_with):
                return state
        channels, density = in_double_precision(state.channels), state.following


def in_double_precision(channels: list[Channel]) -> list[Channel]:
    orbitals = [orthonormalize(with_precision(each.orbitals, single=False)) for each in channels]
    return [replace(c, orbitals=each) for c, each in zip(channels, evaluate(orbitals), strict=True)]
