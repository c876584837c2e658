"""The arithmetic of ISDF on a mesh, on blocks of Bloch functions at some points of the grid.

The rows of `values` and `samples` run over bands within k-points, and weights include those of
the k-points. Sums over k' are products in the supercell, where the density matrix
P(r + R, mu) = Re sum_k exp(ikR) sum_i w_ik psi_ik(r) conj(psi_ik(r_mu)) is real.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from ducc0.fft import c2c

from daskisdf.basis.kpoints import KPoints
from daskisdf.exchange.isdf.kmesh.cells import as_parts, as_real_matrix, cells_of, phases
from daskisdf.exchange.isdf.kmesh.transfers import kernels_of, transfers_of
from daskisdf.exchange.kernel import Interaction
from daskisdf.isdf.kernels import RIDGE
from daskisdf.parallel.kernels import matched

# Cells x interpolation points x grid points of one batch, so that it stays in the cache.
_BATCH = 2**16
_SHORTEST_EDGE = 8


class DensityMatrix:
    """P(r + R, mu) for a batch of the `samples`' points mu and of the `values`' points r."""

    def __init__(
        self, mesh: KPoints, values: np.ndarray, samples: np.ndarray, weights: np.ndarray
    ) -> None:
        count = len(mesh.kpoints)
        weights = weights.reshape(count, -1, 1)
        used = np.flatnonzero(weights.any(axis=(0, 2)))
        values, samples = (
            each.reshape(count, -1, each.shape[1])[:, used] for each in (values, samples)
        )
        self._values = as_parts(values)
        self._coefficients = matched((samples.conj() * weights[:, used]).swapaxes(1, 2), values)
        self._cells = cells_of(mesh, self._values.dtype)
        self._rows, self._matrix = slice(0), np.zeros(0)

    def at(self, rows: slice, columns: slice) -> np.ndarray:
        if rows != self._rows:
            self._rows, self._matrix = rows, as_real_matrix(self._coefficients[:, rows])
        parts = self._matrix @ self._values[..., columns]
        return self._cells.from_kpoints(parts.reshape(len(parts), 2, -1, parts.shape[2]))


@dataclass(frozen=True, eq=False)
class Weights:
    """The pairs' weights: `left` for the source of exchange, and `right` for what it acts on."""

    interaction: Interaction
    left: np.ndarray
    right: np.ndarray


def pair_overlaps(
    values: np.ndarray, where: np.ndarray, samples: np.ndarray, points: np.ndarray, pairs: Weights
) -> np.ndarray:
    """B[mu, r] = sum_R W P Q, where W(r + R - r_mu) = sum_q exp(iq(r + R - r_mu)) / N_k.

    That is the sum over all k and q of the pairs' periodic parts at r against those at r_mu.
    `where` and `points` are the flat grid indices of `values` and of `samples`.
    """
    mesh, transfers = pairs.interaction.mesh, transfers_of(pairs.interaction)
    waves = [phases(transfers.vectors, pairs.interaction.pairs.shape, x) for x in (where, points)]
    window = DensityMatrix(
        transfers.mesh, matched(waves[0], values), waves[1], transfers.mesh.weights
    )
    first = second = DensityMatrix(mesh, values, samples, pairs.left)
    if not np.array_equal(pairs.left, pairs.right):
        second = DensityMatrix(mesh, values, samples, pairs.right)
    overlaps = np.empty((len(points), len(where)), values.real.dtype)
    for rows, stretches in _batches(mesh, values, len(points)):
        for columns in stretches:
            product = first.at(rows, columns)
            product *= product if second is first else second.at(rows, columns)
            np.einsum("cmr,cmr->mr", product, window.at(rows, columns), out=overlaps[rows, columns])
    return overlaps


def gram_tile(
    columns: np.ndarray, where: np.ndarray, rows: np.ndarray, points: np.ndarray, pairs: Weights
) -> np.ndarray:
    """A tile of A, which is B at the points."""
    return pair_overlaps(columns, where, rows, points, pairs) + RIDGE * (points[:, None] == where)


def spectra(values: np.ndarray, interaction: Interaction) -> np.ndarray:
    """The Fourier coefficients of functions on the whole grid."""
    box = c2c(values.reshape(-1, *interaction.pairs.shape), axes=(1, 2, 3), inorm=2)
    return box.reshape(values.shape)


def potentials(vectors: np.ndarray, points: np.ndarray, interaction: Interaction) -> np.ndarray:
    """exp(-iq r_mu) (v_q * Theta_mu)(r), with rows over the transfers q within the points mu."""
    shape = interaction.pairs.shape
    coefficients = spectra(vectors, interaction)
    kernels = kernels_of(interaction).astype(coefficients.dtype)
    origins = matched(phases(-transfers_of(interaction).vectors, shape, points).T, vectors)
    solved = np.empty((len(vectors), *kernels.shape), kernels.dtype)
    for fields, spectrum, origin in zip(solved, coefficients, origins, strict=True):
        np.multiply(kernels, spectrum, out=fields)
        fields *= origin[:, None]
        boxes = fields.reshape(-1, *shape)
        c2c(boxes, axes=(1, 2, 3), forward=False, out=boxes)
    return solved.reshape(-1, vectors.shape[1])


def add_exchange(
    values: np.ndarray,
    where: np.ndarray,
    fields: np.ndarray,
    samples: np.ndarray,
    pairs: Weights,
    total: np.ndarray | None,
) -> np.ndarray:
    """(K psi_jk)(r) = -sum_mu psi_jk(r_mu) sum_R exp(-ikR) P V (r + R, mu), added to `total`.

    `fields` are the `potentials` of the `samples`' points.
    """
    mesh, transfers = pairs.interaction.mesh, transfers_of(pairs.interaction)
    waves = phases(transfers.vectors, pairs.interaction.pairs.shape, where)
    waves = matched(waves * transfers.mesh.weights[:, None], values)
    fields = fields.reshape(samples.shape[1], *waves.shape)
    density = DensityMatrix(mesh, values, samples, pairs.left)
    of_kpoints, of_transfers = (
        cells_of(each, values.real.dtype) for each in (mesh, transfers.mesh)
    )
    targets = matched(-mesh.size * samples, values).reshape(len(mesh.kpoints), -1, len(fields))
    k_psi = np.zeros((len(targets), 2 * targets.shape[1], len(where)), values.real.dtype)
    for rows, stretches in _batches(mesh, values, len(fields)):
        matrix = as_real_matrix(targets[..., rows])
        for columns in stretches:
            bloch = fields[rows, :, columns] * waves[:, columns]
            parts = bloch.view(k_psi.dtype).reshape(*bloch.shape, 2).transpose(1, 3, 0, 2)
            product = density.at(rows, columns)
            product *= of_transfers.from_kpoints(parts)
            summed = of_kpoints.to_kpoints(product)
            k_psi[..., columns] += matrix @ summed.reshape(len(matrix), matrix.shape[2], -1)
    real, imaginary = np.split(k_psi, 2, axis=1)
    result = (real + 1j * imaginary).reshape(values.shape)
    return result if total is None else np.add(result, total, out=result)


def _batches(mesh: KPoints, values: np.ndarray, points: int) -> Iterator[tuple[slice, list[slice]]]:
    """Stretches of the interpolation points, each with all the stretches of the grid."""
    # With many bands the matrix products matter more than the cache.
    height = max(_SHORTEST_EDGE, len(values) // len(mesh.kpoints))
    width = 16 * max(_BATCH // (16 * mesh.size * height), height // 4)
    stretches = [slice(start, start + width) for start in range(0, values.shape[1], width)]
    return ((slice(start, start + height), stretches) for start in range(0, points, height))
