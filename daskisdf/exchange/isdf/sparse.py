"""The arithmetic of an ISDF build in which P(r, mu) V_mu(r) is sparse by boxes of the grid.

`samples` are the orbitals at the interpolation points, with a row per point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0.fft import c2r
from numpy.typing import DTypeLike

from daskisdf.basis import fft
from daskisdf.isdf.kernels import quasi_density
from daskisdf.isdf.patches import Boxes, Patch
from daskisdf.parallel.kernels import matched, squared_modulus, widened

# The points whose exchange holes stand for all, when the range is chosen.
_SAMPLED_POINTS = 192


@dataclass(frozen=True, eq=False)
class Pattern:
    """The `patches` of each chunk of the grid, and which pairs of `boxes` are `in_range`."""

    boxes: Boxes
    patches: Sequence[Sequence[Patch]]
    in_range: np.ndarray

    def near(self, group: int, chunk: int) -> list[Patch]:
        return [patch for patch in self.patches[chunk] if self.in_range[group, patch.box]]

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
    shape, dtype = pattern.boxes.shape, vectors[0].dtype
    starts = np.cumsum([0] + [chunk.shape[1] for chunk in vectors])
    kernel = (kernel / starts[-1]).astype(np.result_type(dtype, np.complex64))
    owners = [pattern.boxes.of_points[[x.neighbours for x in chunk]] for chunk in pattern.patches]
    by_chunk: list[dict[int, np.ndarray]] = [{} for _ in vectors]
    work = np.empty((np.bincount(pattern.boxes.of_points)[groups].max(), starts[-1]), dtype)
    matrix: Any = 0
    for group in groups:
        members, grids = pattern.members(group), {}
        dense = work[: len(members)]
        dense.view(np.uint8).fill(0)
        for chunk, patches in enumerate(pattern.patches):
            owned = owners[chunk] == group
            for index in np.flatnonzero(owned.any(axis=1)):
                patch, which = patches[index], owned[index]
                rows = np.searchsorted(members, patch.neighbours[which])[:, None]
                dense.ravel()[rows * starts[-1] + (starts[chunk] + patch.grid)] = vectors[chunk][which, patch.columns]
            if near := pattern.near(group, chunk):
                grids[chunk] = starts[chunk] + np.concatenate([patch.grid for patch in near])
                by_chunk[chunk][group] = np.empty((len(members), len(grids[chunk])), dtype)
        for batch in fft.batches(*dense.shape):
            fft.convolve(dense[batch].reshape(-1, *shape), kernel)
            for chunk, grid in grids.items():
                dense[batch].take(grid, axis=1, out=by_chunk[chunk][group][batch], mode="wrap")
        if robust:
            coulomb = np.zeros((len(samples), len(members)), dtype)
            for chunk in grids:
                solved, start = by_chunk[chunk][group], 0
                for patch in pattern.near(group, chunk):
                    part = solved[:, start : (start := start + len(patch.grid))]
                    coulomb[patch.neighbours] += vectors[chunk][:, patch.columns] @ part.T
            matrix += _doubly_fitted(samples, members, occupations, coulomb) / starts[-1]
    return [*by_chunk, matrix]


def _doubly_fitted(
    samples: np.ndarray, members: np.ndarray, occupations: np.ndarray, coulomb: np.ndarray
) -> np.ndarray:
    """-sum conj(psi_i(nu)) P(nu, mu) (Theta_nu|v|Theta_mu) psi_j(mu), over the `members` mu."""
    reached = np.flatnonzero(coulomb[:, 0])
    if 2 * len(reached) < len(samples):
        others, coulomb = samples[reached], coulomb[reached]
    else:
        others = samples
    weighted = quasi_density(others.T, samples[members].T, occupations) * coulomb.T
    return -widened((weighted.conj() @ others).conj().T @ samples[members])


def add_exchange(
    samples: np.ndarray,
    pattern: Pattern,
    occupations: np.ndarray,
    values: np.ndarray,
    chunk: int,
    pieces: list[Any],
    total: np.ndarray | None,
) -> np.ndarray:
    """(K psi_j)(r) = -sum_mu P(r, mu) V_mu(r) psi_j(r_mu) on a chunk, added to `total`.

    `pieces` are what `potentials` gave for the chunk. The result is ordered by patch.
    """
    solved = {group: x for piece in pieces for group, x in (piece if isinstance(piece, dict) else piece[chunk]).items()}
    members = {group: pattern.members(group) for group in solved}
    used = dict.fromkeys(solved, 0)
    k_psi = np.zeros_like(values) if total is None else total.copy()
    for patch in pattern.patches[chunk]:
        if not (groups := [group for group in solved if pattern.in_range[group, patch.box]]):
            continue
        near = samples[np.concatenate([members[group] for group in groups])]
        weighted, row = quasi_density(values.take(patch.grid, axis=1), near.T, occupations), 0
        for group in groups:
            columns = slice(used[group], used[group] + len(patch.grid))
            weighted[row : row + len(members[group])] *= solved[group][:, columns]
            row, used[group] = row + len(members[group]), columns.stop
        k_psi[:, patch.columns] -= near.T @ weighted
    return k_psi


def in_grid_order(values: np.ndarray, patches: Sequence[Patch]) -> np.ndarray:
    return values.take(np.argsort(np.concatenate([patch.grid for patch in patches])), axis=1)
