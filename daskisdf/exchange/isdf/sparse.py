"""The arithmetic of an ISDF build in which P(r, mu) V_mu(r) is sparse by boxes of the grid.

`samples` are the orbitals at the interpolation points, with a row per point.
"""

import itertools
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ducc0.fft import c2r
from numpy.typing import DTypeLike

from daskisdf.basis import fft
from daskisdf.isdf.kernels import quasi_density
from daskisdf.isdf.patches import Boxes, Patch
from daskisdf.parallel.kernels import by_rows, hermitian_part, matched, squared_modulus, widened
from daskisdf.parallel.layouts import spans
from daskisdf.parallel.threads import in_parallel, pieces, width

# The points whose exchange holes stand for all, when the range is chosen.
_SAMPLED_POINTS = 192
# About so many points share the products with Theta, which fewer would make inefficient.
_POINTS_AT_ONCE, _BYTES_AT_ONCE = 160, 2**27


@dataclass(frozen=True, eq=False)
class Pattern:
    """The `patches` of each chunk of the grid, and which pairs of `boxes` are `in_range`."""

    boxes: Boxes
    patches: Sequence[Sequence[Patch]]
    in_range: np.ndarray

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each chunk begins in the grid, and where the last one ends."""
        return np.cumsum([0, *(chunk[-1].columns.stop for chunk in self.patches)])

    def grids_near(self, group: int) -> dict[int, np.ndarray]:
        """The grid points in range of a group, patch by patch, in each chunk that has any."""
        near = ([x.grid for x in chunk if self.in_range[group, x.box]] for chunk in self.patches)
        return {n: self.starts[n] + np.concatenate(grids) for n, grids in enumerate(near) if grids}

    def members(self, group: int) -> np.ndarray:
        return np.flatnonzero(self.boxes.of_points == group)


def by_point(
    blocks: list[np.ndarray],
    places: Sequence[slice],
    shape: tuple[int, int],
    dtype: DTypeLike,
    *after: object,
) -> np.ndarray:
    """The samples, from `blocks` of those at some `places`. The other rows take no memory.

    `after` only makes the task wait.
    """
    samples = np.zeros(shape, dtype)

    def fill(share: slice) -> None:
        for block, place in zip(blocks, places, strict=True):
            samples[place, share] = block[share].T

    in_parallel(fill, pieces(shape[1], width(sum(each.size for each in blocks))))
    return samples


def sampled_points(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _SAMPLED_POINTS)).astype(int)


def columns(block: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return block[:, indices]


def energy_by_distance(
    block: np.ndarray,
    own: slice,
    centres: np.ndarray,
    occupations: np.ndarray,
    boxes: Boxes,
    kernel: np.ndarray,
) -> np.ndarray:
    """About how much exchange energy lies at each of the boxes' `distances`, in Ha per spin.

    This is the share of a `block` of the samples, at the points `own`. `centres` are those at the
    `sampled_points`. Each point stands for an equal share of the electrons.
    """
    chosen, weights = sampled_points(len(boxes.points)), matched(abs(occupations), block)
    holes = squared_modulus(quasi_density(block, centres, occupations))
    densities = [weights @ squared_modulus(each) + 1e-30 for each in (centres, block)]
    holes /= np.outer(*densities)
    steps = np.unravel_index(boxes.points, boxes.shape)
    apart = np.ravel_multi_index([x[own] - x[chosen, None] for x in steps], boxes.shape, "wrap")
    holes *= abs(c2r(kernel + 0j, (0, 1, 2), boxes.shape[2], False).take(apart))
    shells = boxes.shells[np.ix_(boxes.of_points[chosen], boxes.of_points[own])]
    sums = np.bincount(shells.ravel(), holes.ravel(), len(boxes.distances))
    return occupations.sum() ** 2 / (2 * len(chosen) * len(boxes.points)) * sums


def within_range(boxes: Boxes, energies: np.ndarray, negligible: float) -> tuple[np.ndarray, float]:
    """The pairs of boxes that hold all but a `negligible` energy, and the energy of the others."""
    beyond = np.append(np.cumsum(energies[::-1])[::-1], 0)
    first_out = max(int(np.argmax(beyond <= negligible)), 1) if negligible else len(energies)
    return boxes.shells < first_out, float(beyond[first_out])


def potentials(
    samples: np.ndarray,
    pattern: Pattern,
    occupations: np.ndarray,
    groups: np.ndarray,
    kernel: np.ndarray,
    vectors: list[np.ndarray],
    chunks: Sequence[int],
    robust: bool,
) -> list[Any]:
    """For each chunk, V_mu of each of the `groups` on the patches near it; then their matrix.

    That is their share of -<psi|K|psi> with both pair densities fitted, or 0 if not `robust`.
    `vectors` are those `chunks` of Theta that this needs.
    """
    size = len(samples) * pattern.starts[-1] * len(groups) / len(pattern.in_range)
    shares = [groups[span] for span in pieces(len(groups), width(size))]
    rest = (samples, pattern, occupations, kernel, dict(zip(chunks, vectors, strict=True)), robust)
    *by_chunk, matrices = zip(*in_parallel(lambda x: _potentials(x, *rest), shares), strict=True)
    matrix = hermitian_part(sum(matrices[1:], matrices[0])) if robust else 0
    return [*(dict(ChainMap(*each)) for each in by_chunk), matrix]


def _potentials(
    groups: np.ndarray,
    samples: np.ndarray,
    pattern: Pattern,
    occupations: np.ndarray,
    kernel: np.ndarray,
    vectors: Mapping[int, np.ndarray],
    robust: bool,
) -> list[Any]:
    shape, dtype, starts = pattern.boxes.shape, np.finfo(samples.dtype).dtype, pattern.starts
    kernel = (kernel / starts[-1]).astype(np.result_type(dtype, np.complex64))
    sizes = np.bincount(pattern.boxes.of_points)[groups]
    at_once = min(_POINTS_AT_ONCE, _BYTES_AT_ONCE // (starts[-1] * dtype.itemsize) + 1)
    batches = np.split(groups, np.flatnonzero(np.diff(np.cumsum(sizes) // at_once)) + 1)
    by_chunk: list[dict[int, np.ndarray]] = [{} for _ in pattern.patches]
    work, matrix = np.empty((at_once + sizes.max(), starts[-1]), dtype), 0
    for batch in batches:
        members = [pattern.members(group) for group in batch]
        points = np.concatenate(members)
        dense = _dense_vectors(vectors, pattern, points, work[: len(points)])
        for group, rows in zip(batch, spans([len(each) for each in members]), strict=True):
            grids, solved = pattern.grids_near(group), dense[rows]
            for chunk, grid in grids.items():
                by_chunk[chunk][group] = np.empty((len(solved), len(grid)), dtype)
            for some in fft.batches(*solved.shape):
                fft.convolve(solved[some].reshape(-1, *shape), kernel)
                for chunk, grid in grids.items():
                    solved[some].take(grid, axis=1, out=by_chunk[chunk][group][some], mode="wrap")
        if robust:
            matrix += _doubly_fitted(samples, occupations, vectors, pattern, points, dense)
    return [*by_chunk, matrix]


def _dense_vectors(
    vectors: Mapping[int, np.ndarray], pattern: Pattern, points: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Theta of some `points` on the whole grid."""
    out.view(np.uint8).fill(0)
    row_of = np.full(len(pattern.boxes.points), -1)
    row_of[points] = np.arange(len(points))
    for number, chunk in vectors.items():
        start = pattern.starts[number]
        for patch in pattern.patches[number]:
            rows = row_of[patch.neighbours]
            if (which := np.flatnonzero(rows >= 0)).size:
                places = (rows[which] * out.shape[1] + start)[:, None] + patch.grid
                out.reshape(-1)[places] = chunk[which, patch.columns]
    return out


def _doubly_fitted(
    samples: np.ndarray,
    occupations: np.ndarray,
    vectors: Mapping[int, np.ndarray],
    pattern: Pattern,
    points: np.ndarray,
    solved: np.ndarray,
) -> Any:
    """sum conj(psi_i(nu)) P(nu, mu) (Theta_nu|V_mu) psi_j(mu), over the `points` mu."""
    groups = pattern.boxes.of_points
    shares = pair_shares(groups[points], len(pattern.in_range)).astype(solved.dtype)
    wanted, in_range = shares.max(axis=1)[groups] > 0, pattern.in_range[groups[points]]
    coulomb = np.zeros((len(samples), len(points)), solved.dtype)
    for number, chunk in vectors.items():
        start = pattern.starts[number]
        for patch in pattern.patches[number]:
            near, which = np.flatnonzero(in_range[:, patch.box]), wanted[patch.neighbours]
            if near.size and which.any():
                rows = slice(near[0], near[-1] + 1)
                product = (
                    chunk[which, patch.columns] @ solved[rows].take(start + patch.grid, axis=1).T
                )
                coulomb[patch.neighbours[which], rows] += product * in_range[rows, patch.box]
    reached = np.flatnonzero(coulomb.any(axis=1))
    others, own = samples[reached], samples[points]
    weighted = (
        quasi_density(others.T, own.T, occupations) * (coulomb[reached] * shares[groups[reached]]).T
    )
    return widened((weighted.conj() @ others).conj().T @ own) / solved.shape[1]


def pair_shares(groups: np.ndarray, count: int) -> np.ndarray:
    """How often each of `count` groups is paired with each of the `groups`, which are the columns.

    The sum over all pairs is Hermitian. So of two groups only one takes their pair, and twice.
    """
    ahead = (np.arange(count)[:, None] - groups) % count
    return np.where(ahead, 1 + np.sign(count - 2 * ahead), 1)


def add_exchange(
    samples: np.ndarray,
    pattern: Pattern,
    occupations: np.ndarray,
    values: np.ndarray,
    chunk: int,
    parts: list[Any],
    total: np.ndarray | None,
) -> np.ndarray:
    """(K psi_j)(r) = -sum_mu P(r, mu) V_mu(r) psi_j(r_mu) on a chunk, added to `total`.

    `parts` are what `potentials` gave, whole or for this chunk. The result is ordered by patch.
    """
    solved = {
        group: x
        for piece in parts
        for group, x in (piece if isinstance(piece, dict) else piece[chunk]).items()
    }
    members = {group: pattern.members(group) for group in solved}
    patches, k_psi = pattern.patches[chunk], np.empty_like(values)
    lengths = np.array([len(patch.grid) for patch in patches])
    within = pattern.in_range[list(solved)][:, [patch.box for patch in patches]]
    ends = dict(zip(solved, np.cumsum(within * lengths, axis=1), strict=True))

    def add(share: slice) -> None:
        for index, patch in list(enumerate(patches))[share]:
            part = k_psi[:, patch.columns]
            part[...] = 0 if total is None else total[:, patch.columns]
            if not (groups := list(itertools.compress(solved, within[:, index]))):
                continue
            near = samples[np.concatenate([members[group] for group in groups])]
            weighted = quasi_density(values.take(patch.grid, axis=1), near.T, occupations)
            for group, rows in zip(groups, spans([len(members[x]) for x in groups]), strict=True):
                weighted[rows] *= solved[group][
                    :, ends[group][index] - lengths[index] : ends[group][index]
                ]
            part -= near.T @ weighted

    in_parallel(add, pieces(len(patches), width(values.size)))
    return k_psi


def in_grid_order(values: np.ndarray, patches: Sequence[Patch]) -> np.ndarray:
    order, result = np.argsort(np.concatenate([x.grid for x in patches])), np.empty_like(values)
    by_rows(lambda x: values[x].take(order, axis=1, out=result[x], mode="wrap"), *values.shape)
    return result
