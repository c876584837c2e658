"""The start of the next SCF, from the last few.

Kolafa's predictor (J. Comput. Chem. 25, 335) is time-reversible to a high order, so an SCF that
stops early does not heat or cool the atoms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from daskisdf.basis.state import Channel
from daskisdf.parallel.algebra import combine, overlap, with_precision
from daskisdf.parallel.execution import Steps, evaluate_together
from daskisdf.parallel.kernels import hermitian_part, is_single

DEPTH = 4
# Positions count as a trajectory if the predictor misses them by less than this part of the step.
_ON_TRACK = 0.3


@dataclass(frozen=True, eq=False)
class Frame:
    """A finished SCF. `deformation` is its density less that of the free atoms."""

    positions: np.ndarray
    channels: list[Channel]
    deformation: np.ndarray


def predictor(length: int) -> list[float]:
    """The weights of the last `length` steps, newest first."""
    norm = math.comb(2 * length - 2, length - 1)
    return [
        (-1) ** (j + 1) * j * math.comb(2 * length, length - j) / norm for j in range(1, length + 1)
    ]


def usable_length(history: Sequence[Frame], positions: np.ndarray) -> int:
    """How many of the frames lead up to `positions` in equal time steps."""
    step = np.linalg.norm(positions - history[0].positions)
    for length in range(len(history), 1, -1):
        predicted = np.tensordot(predictor(length), [f.positions for f in history[:length]], axes=1)
        if np.linalg.norm(predicted - positions) < _ON_TRACK * step:
            return length
    return 1


def blend(frames: Sequence[Frame], weights: Sequence[float]) -> tuple[list[Channel], np.ndarray]:
    """The orbitals and the deformation of a weighted sum of frames; the weights add up to one."""
    deformation = np.tensordot(weights, [frame.deformation for frame in frames], axes=1)
    if len(frames) == 1:
        return frames[0].channels, deformation
    by_slot = zip(*(frame.channels for frame in frames), strict=True)
    return evaluate_together([_blend(channels, weights) for channels in by_slot]), deformation


def _blend(channels: Sequence[Channel], weights: Sequence[float]) -> Steps[Channel]:
    first = channels[0]
    sets = [with_precision(each.orbitals, is_single(first.orbitals.dtype)) for each in channels]
    sets, overlaps = yield sets, [overlap(each, first.orbitals) for each in sets[1:]]
    # Filled and empty bands are aligned apart: the highest empty ones come and go.
    smeared = not np.isin(first.occupations, (0, 1)).all()
    edge = first.bands if smeared else int(first.occupations.sum())
    rotations = [np.eye(first.bands), *(_alignment(matrix, edge) for matrix in overlaps)]
    stacked = np.vstack([weight * each for weight, each in zip(weights, rotations, strict=True)])
    orbitals = combine(sets, stacked, first.bands)
    orbitals, gram = yield orbitals, overlap(orbitals, orbitals)
    transform = scipy.linalg.solve_triangular(scipy.linalg.cholesky(gram), np.eye(first.bands))
    occupations = first.occupations
    if smeared:
        # Exchange needs the predicted density matrix, whose eigenvectors are not the old bands.
        matrix = sum(
            weight * (rotation.conj().T * channel.occupations) @ rotation
            for weight, rotation, channel in zip(weights, rotations, channels, strict=True)
        )
        values, vectors = np.linalg.eigh(hermitian_part(np.asarray(matrix)))
        occupations, transform = np.maximum(values[::-1], 0), transform @ vectors[:, ::-1]
    orbitals = yield combine([orbitals], transform, first.bands)
    return Channel(first.slot, orbitals, occupations, first.levels)


def _alignment(matrix: np.ndarray, edge: int) -> np.ndarray:
    """The rotation that brings orbitals closest to others, given their overlap, in two blocks."""
    blocks = [block for block in (matrix[:edge, :edge], matrix[edge:, edge:]) if block.size]
    return scipy.linalg.block_diag(*(u @ v for u, _, v in map(np.linalg.svd, blocks)))
