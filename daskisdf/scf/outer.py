"""The outer SCF: how far the exchange operator is from that of its own orbitals, and the next one."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis.state import Channel
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import combine, overlap
from daskisdf.parallel.execution import evaluate, evaluate_together
from daskisdf.parallel.graph import defer, map_blocks, sum_blocks
from daskisdf.scf import subspace
from daskisdf.scf.inner import Problem
from daskisdf.terms.exchange.compressed import compress, symmetrised
from daskisdf.terms.operator import Operator
import os

_LOWERING = float(os.environ.get("LOW", 0.5))
_OVERSHOOT = float(os.environ.get("OVER", 0.15))


@dataclass(frozen=True, eq=False)
class Mismatch:
    """The new exchange operator less the old, on the orbitals and between them; `error` is in Ha."""

    on_orbitals: list[da.Array]
    matrices: list[np.ndarray]
    error: float


def exchange_energy(channels: Sequence[Channel], applied: Sequence[da.Array]) -> float:
    traces = evaluate(
        [
            sum_blocks("energy", _trace, channel.orbitals, each, channel.electrons)
            for channel, each in zip(channels, applied, strict=True)
        ]
    )
    return sum(traces) / 2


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
    differences, matrices, errors = zip(*evaluate(graphs), strict=True)
    error = sum(problem.importance(c) @ each for c, each in zip(channels, errors, strict=True))
    # The rest of a fitted matrix never enters the Hamiltonian, and never goes away.
    matrices = [symmetrised(m, c.occupations) for c, m in zip(channels, matrices, strict=True)]
    if problem.filling.smearing:
        error += _occupation_error(channels, matrices, problem.filling.width)
    else:
        error += sum(map(_rotation_error, channels, matrices))
    return Mismatch(list(differences), list(matrices), float(error))


def next_operators(
    channels: Sequence[Channel], applied: Sequence[da.Array], last: Mismatch | None
) -> list[Operator]:
    """The compressed operators for the next inner SCF."""
    steps = []
    for index, (channel, target) in enumerate(zip(channels, applied, strict=True)):
        # With empty bands there is no gap above the orbitals, so nothing may be lowered into them.
        lowering = _LOWERING if (channel.occupations == 1).all() else 0.0
        if last is not None:
            target = evaluate(map_blocks("exchange", _overshot, target, last.on_orbitals[index]))
        steps.append(compress(channel, target, lowering))
    return evaluate_together(steps)


def _overshot(applied: np.ndarray, change: np.ndarray) -> np.ndarray:
    return applied + _OVERSHOOT * change


def _trace(orbitals: np.ndarray, applied: np.ndarray, electrons: np.ndarray) -> float:
    return float(electrons @ np.vecdot(kernels.widened(orbitals), kernels.widened(applied)).real)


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
