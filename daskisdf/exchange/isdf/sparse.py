"""The arithmetic of an ISDF build in which P(r, mu) V_mu(r) is sparse by boxes of the grid.

`samples` are the orbitals at the interpolation points, with a row per point.
"""

import itertools
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ducc0.fft import c2r
from numpy.typing import DTypeLike

from daskisdf.basis import fft
from daskisdf.isdf.kernels import quasi_density
from daskisdf.isdf.patches import Boxes, Patch
from daskisdf.parallel.kernels import matched, squared_modulus, widened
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


def by_point(tiles: list[np.ndarray], dtype: DTypeLike) -> np.ndarray:
    return np.ascontiguousarray(np.concatenate([tile.T for tile in tiles], dtype=dtype))


def energy_by_distance(
    samples: np.ndarray, occupations: np.ndarray, boxes: Boxes, kernel: np.ndarray
) -> np.ndarray:
    """About how much exchange energy lies at each of the boxes' `distances`, in Ha per spin.

    Each point stands for an equal share of the electrons.
    """
    chosen = np.linspace(0, len(samples) - 1, min(len(samples), _SAMPLED_POINTS)).astype(int)
    densities = squared_modulus(samples) @ matched(abs(occupations), samples) + 1e-30
    holes = squared_modulus(quasi_density(samples.T, samples[chosen].T, occupations))
    holes /= densities * densities[chosen, None]
    steps = np.unravel_index(boxes.points, boxes.shape)
    apart = np.ravel_multi_index([x - x[chosen, None] for x in steps], boxes.shape, mode="wrap")
    holes *= abs(c2r(kernel.astype(complex), (0, 1, 2), boxes.shape[2], False).take(apart))
    shells = boxes.shells[np.ix_(boxes.of_points[chosen], boxes.of_points)]
    sums = np.bincount(shells.ravel(), holes.ravel(), len(boxes.distances))
    return occupations.sum() ** 2 / (2 * holes.size) * sums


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
    robust: bool,
) -> list[Any]:
    """For each chunk, V_mu of each of the `groups` on the patches near it; then their matrix.

    That is their share of <psi|K|psi> with both pair densities fitted, or 0 if not `robust`.
    """
    size = len(samples) * pattern.starts[-1] * len(groups) / len(pattern.in_range)
    shares = [groups[span] for span in pieces(len(groups), width(size))]
    rest = (samples, pattern, occupations, kernel, vectors, robust)
    *by_chunk, matrices = zip(*in_parallel(lambda x: _potentials(x, *rest), shares), strict=True)
    return [*(dict(ChainMap(*each)) for each in by_chunk), sum(matrices)]


def _potentials(
    groups: np.ndarray,
    samples: np.ndarray,
    pattern: Pattern,
    occupations: np.ndarray,
    kernel: np.ndarray,
    vectors: list[np.ndarray],
    robust: bool,
) -> list[Any]:
    shape, dtype, starts = pattern.boxes.shape, vectors[0].dtype, pattern.starts
    kernel = (kernel / starts[-1]).astype(np.result_type(dtype, np.complex64))
    sizes = np.bincount(pattern.boxes.of_points)[groups]
    at_once = min(_POINTS_AT_ONCE, _BYTES_AT_ONCE // (starts[-1] * dtype.itemsize) + 1)
    batches = np.split(groups, np.flatnonzero(np.diff(np.cumsum(sizes) // at_once)) + 1)
    by_chunk: list[dict[int, np.ndarray]] = [{} for _ in vectors]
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
    vectors: list[np.ndarray], pattern: Pattern, points: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Theta of some `points` on the whole grid."""
    out.view(np.uint8).fill(0)
    row_of = np.full(len(pattern.boxes.points), -1)
    row_of[points] = np.arange(len(points))
    for chunk, start, patches in zip(vectors, pattern.starts, pattern.patches, strict=False):
        for patch in patches:
            rows = row_of[patch.neighbours]
            if (which := np.flatnonzero(rows >= 0)).size:
                places = (rows[which] * out.shape[1] + start)[:, None] + patch.grid
                out.reshape(-1)[places] = chunk[which, patch.columns]
    return out


def _doubly_fitted(
    samples: np.ndarray,
    occupations: np.ndarray,
    vectors: list[np.ndarray],
    pattern: Pattern,
    points: np.ndarray,
    solved: np.ndarray,
) -> Any:
    """-sum conj(psi_i(nu)) P(nu, mu) (Theta_nu|V_mu) psi_j(mu), over the `points` mu.

    The sum over all mu is Hermitian. So of two groups only one takes their pairs, and twice.
    """
    groups, count = pattern.boxes.of_points, len(pattern.in_range)
    ahead = (np.arange(count)[:, None] - groups[points]) % count
    shares = np.where(ahead, 1 + np.sign(count - 2 * ahead), 1).astype(solved.dtype)
    wanted, in_range = shares.max(axis=1)[groups] > 0, pattern.in_range[groups[points]]
    coulomb = np.zeros((len(samples), len(points)), solved.dtype)
    for chunk, start, patches in zip(vectors, pattern.starts, pattern.patches, strict=False):
        for patch in patches:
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
    return -widened((weighted.conj() @ others).conj().T @ own) / solved.shape[1]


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
    return values.take(np.argsort(np.concatenate([patch.grid for patch in patches])), axis=1)
