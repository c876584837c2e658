"""The outer SCF: how far the exchange operator is from that of its orbitals, and the next one."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis.state import Channel
from daskisdf.exchange.compressed import compress, symmetrised
from daskisdf.hamiltonian.terms.operator import Operator
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import overlap, with_precision
from daskisdf.parallel.execution import evaluate, evaluate_together
from daskisdf.parallel.graph import map_blocks, sum_blocks
from daskisdf.scf import subspace
from daskisdf.scf.inner import Problem

# The part of the orbitals' weakest exchange that the states outside them get.
_LOWERING = 0.5
# The part of the orbitals' distance from the end that a round leaves is taken to lie within these.
_BRISK, _SLOWEST = 0.2, 0.75


@dataclass(frozen=True, eq=False)
class Mismatch:
    """The new exchange operator less the old, on the orbitals and between them; `error` in Ha."""

    on_orbitals: list[da.Array]
    matrices: list[np.ndarray]
    error: float


# The last mismatch, and the part of it by which the next operator overshoots.
Trend = tuple[Mismatch, float] | None


def exchange_energy(channels: Sequence[Channel], applied: Sequence[da.Array]) -> float:
    pairs = zip(channels, applied, strict=True)
    sums = evaluate([sum_blocks("energy", _diagonals, c.orbitals, each) for c, each in pairs])
    # Rounding leaves the norms a little off one, and the energy is quartic in the orbitals.
    return sum(
        float(channel.electrons @ (exchange / norms**2)) / 2
        for channel, (exchange, norms) in zip(channels, sums, strict=True)
    )


def energy_change(
    operators: Sequence[Operator], old: Sequence[Channel], new: Sequence[Channel]
) -> float:
    """The exchange energy of `new` less that of `old`, whose `operators` these are.

    What it misses is of second order, and within the error of the SCF.
    """
    graphs = []
    for operator, channel in zip([*operators, *operators], [*old, *new], strict=True):
        orbitals = with_precision(channel.orbitals, single=False)
        each = (operator, Operator(channel.slot, 1.0))
        graphs.append((channel.electrons, *(one.expectations(orbitals) for one in each)))
    traces = [electrons @ (values / norms) for electrons, values, norms in evaluate(graphs)]
    return float(sum(traces[len(old) :]) - sum(traces[: len(old)]))


def error_after_round(error: float, before: float, overshoot: float) -> float:
    """What one more round leaves, if the mismatch goes on falling as from `before` to `error`."""
    ratio = max(np.sqrt(error / before) if before else 0, abs(overshoot))
    ratio = np.clip(ratio, _BRISK, _SLOWEST)
    return float(error * (ratio / (1 - ratio)) ** 2)


def overshoot_energy(channels: Sequence[Channel], trend: Trend) -> float:
    """What the overshoot adds to the sum of the levels."""
    if trend is None:
        return 0.0
    pairs = zip(channels, trend[0].matrices, strict=True)
    return trend[1] * sum(float(c.electrons @ matrix.diagonal().real) for c, matrix in pairs)


def mismatch(
    problem: Problem,
    channels: Sequence[Channel],
    applied: Sequence[da.Array],
    old: Sequence[Operator],
) -> Mismatch:
    graphs = []
    for channel, new, operator in zip(channels, applied, old, strict=True):
        difference = map_blocks("residual", np.subtract, new, operator.apply(channel.orbitals))
        matrix = overlap(channel.orbitals, difference)
        arguments = (difference, channel.orbitals, matrix, channel.slot.kinetic)
        graphs.append((difference, matrix, sum_blocks("residual", _outside_errors, *arguments)))
    differences, plain, errors = zip(*evaluate(graphs), strict=True)
    error = sum(problem.importance(c) @ each for c, each in zip(channels, errors, strict=True))
    # The rest of a fitted matrix never enters the Hamiltonian, and never goes away.
    matrices = [symmetrised(m, c.occupations) for c, m in zip(channels, plain, strict=True)]
    if problem.filling.smearing:
        error += _occupation_error(channels, matrices, problem.filling.width)
    else:
        error += sum(map(_rotation_error, channels, matrices))
    return Mismatch(list(differences), list(matrices), float(error))


def next_operators(
    channels: Sequence[Channel], applied: Sequence[da.Array], trend: Trend, swung: bool = False
) -> list[Operator]:
    """The compressed operators for the next inner SCF. Lowering may be why an SCF has `swung`."""
    steps = []
    for index, (channel, target) in enumerate(zip(channels, applied, strict=True)):
        # With empty bands there is no gap above the orbitals, so nothing may be lowered into them.
        lowering = _LOWERING if (channel.occupations == 1).all() and not swung else 0.0
        if trend is not None:
            arguments = (target, trend[0].on_orbitals[index], trend[1])
            target = evaluate(map_blocks("exchange", _overshot, *arguments))
        steps.append(compress(channel, target, lowering))
    return evaluate_together(steps)


def _overshot(applied: np.ndarray, change: np.ndarray, overshoot: float) -> np.ndarray:
    return applied + overshoot * change


def _diagonals(orbitals: np.ndarray, applied: np.ndarray) -> np.ndarray:
    orbitals = kernels.widened(orbitals)
    return np.array([np.vecdot(orbitals, kernels.widened(f)).real for f in (applied, orbitals)])


def _outside_errors(
    difference: np.ndarray, orbitals: np.ndarray, matrix: np.ndarray, kinetic: np.ndarray
) -> np.ndarray:
    return subspace.level_errors(difference - kernels.combine([orbitals], matrix), kinetic)


def _rotation_error(channel: Channel, matrix: np.ndarray, closest: float = 0.01) -> float:
    """The energy to gain, in second order, by mixing bands of different occupation."""
    steps = abs(np.subtract.outer(channel.electrons, channel.electrons))
    gaps = np.maximum(abs(np.subtract.outer(channel.levels, channel.levels)), closest)
    return float(np.sum(kernels.squared_modulus(matrix) * steps / gaps) / 2)


def _occupation_error(
    channels: Sequence[Channel], matrices: Sequence[np.ndarray], width: float
) -> float:
    """The same with smearing, where shifted levels also trade electrons."""
    shifts = np.concatenate([matrix.diagonal().real for matrix in matrices])
    softness = np.concatenate([abs(c.electrons * (1 - c.occupations)) for c in channels]) / width
    shifts -= softness @ shifts / max(softness.sum(), 1e-30)
    rotations = (_rotation_error(*each, width) for each in zip(channels, matrices, strict=True))
    return float(softness @ shifts**2 / 2 + sum(rotations))
