"""The arithmetic of ISDF on a mesh, on blocks of Bloch functions at some points of the grid.

The rows of `values` and `samples` run over bands within irreducible k-points, and their columns
over whole orbits. Sums over k' are products in the supercell, where the density matrix
P(r + R, mu) = Re sum_k exp(ikR) sum_i w_ik psi_ik(r) conj(psi_ik(r_mu)) is real.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from ducc0.fft import c2c

from daskisdf.basis.fft import batches
from daskisdf.basis.kpoints import KPoints
from daskisdf.exchange.isdf.kmesh.bloch import reordered
from daskisdf.exchange.isdf.kmesh.cells import as_parts, as_real_matrix, cells_of, phases
from daskisdf.exchange.isdf.kmesh.transfers import kernels_of, transfers_of
from daskisdf.exchange.isdf.kmesh.unfolding import applied, unfolded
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
    """The pairs' weights: `left` for the source of exchange, and `right` for what it acts on.

    They run over bands within one of each k and -k.
    """

    interaction: Interaction
    left: np.ndarray
    right: np.ndarray


def pair_overlaps(
    values: np.ndarray,
    where: np.ndarray,
    samples: np.ndarray,
    points: np.ndarray,
    pairs: Weights,
    on_wedge: bool = True,
) -> np.ndarray:
    """B[mu, r] = sum_R W P Q, where W(r + R - r_mu) = sum_q exp(iq(r + R - r_mu)) / N_q.

    That is the sum over all k and q of the pairs' periodic parts at r against those at r_mu.
    `where` and `points` are the flat grid indices of `values` and of `samples`.
    """
    interaction, transfers = pairs.interaction, transfers_of(pairs.interaction)
    mesh, orbits = interaction.mesh.halved, interaction.grid.orbits(where)
    kept = orbits.wedge if on_wedge else slice(None)
    values, where = unfolded(values, interaction.mesh, orbits, kept), where[kept]
    samples = unfolded(samples, interaction.mesh, interaction.grid.orbits(points))
    vectors = transfers.vectors[transfers.ties.ravel()]
    waves = [phases(vectors, interaction.pairs.shape, x) for x in (where, points)]
    weights = transfers.mesh.weights[:, None] * transfers.shares
    window = DensityMatrix(transfers.mesh, matched(waves[0], values), waves[1], weights)
    first = second = DensityMatrix(mesh, values, samples, pairs.left)
    if not np.array_equal(pairs.left, pairs.right):
        second = DensityMatrix(mesh, values, samples, pairs.right)
    overlaps = np.empty((len(points), len(where)), values.real.dtype)
    for rows, stretches in _batches(mesh, values, len(points)):
        for columns in stretches:
            product = first.at(rows, columns)
            product *= product if second is first else second.at(rows, columns)
            periodic = window.at(rows, columns)
            if len(periodic) < len(product):
                product = _by_period(product, interaction).sum((0, 2, 4)).reshape(periodic.shape)
            np.einsum("cmr,cmr->mr", product, periodic, out=overlaps[rows, columns])
    return overlaps


def gram_tile(
    columns: np.ndarray, where: np.ndarray, rows: np.ndarray, points: np.ndarray, pairs: Weights
) -> np.ndarray:
    """A tile of A, which is B at the points.

    It does not rely on symmetry, which a set of bands that ends within a degenerate level lacks.
    """
    tile = pair_overlaps(columns, where, rows, points, pairs, on_wedge=False)
    return tile + RIDGE * (points[:, None] == where)


def spectra(values: np.ndarray, interaction: Interaction) -> np.ndarray:
    """The Fourier coefficients of functions on the whole grid, in the order of its orbits."""
    values = reordered(values, interaction.grid, interaction.grid.places)
    box = c2c(values.reshape(-1, *interaction.pairs.shape), axes=(1, 2, 3), inorm=2)
    return box.reshape(values.shape)


def potentials(vectors: np.ndarray, points: np.ndarray, interaction: Interaction) -> np.ndarray:
    """exp(-iq r_mu) (v_q * Theta_mu)(r), with rows over the transfers q within the points mu."""
    shape, grid = interaction.pairs.shape, interaction.grid
    coefficients = spectra(vectors, interaction)
    kernels = matched(kernels_of(interaction), vectors)
    origins = matched(phases(-transfers_of(interaction).vectors, shape, points).T, vectors)
    solved = np.empty((len(vectors), *kernels.shape), coefficients.dtype)
    for fields, spectrum, origin in zip(solved, coefficients, origins, strict=True):
        for some in batches(*kernels.shape):
            product = origin[some, None] * spectrum
            product *= kernels[some]
            boxes = product.reshape(-1, *shape)
            c2c(boxes, axes=(1, 2, 3), forward=False, out=boxes)
            fields[some] = reordered(product, grid, grid.order)
    return solved.reshape(-1, vectors.shape[1])


def add_exchange(
    values: np.ndarray,
    where: np.ndarray,
    fields: np.ndarray,
    samples: np.ndarray,
    points: np.ndarray,
    pairs: Weights,
    total: np.ndarray | None,
) -> np.ndarray:
    """(K psi_jk)(r) = -sum_mu psi_jk(r_mu) sum_R exp(-ikR) P V (r + R, mu), added to `total`.

    `fields` are the `potentials` of the `points` at the wedge.
    """
    interaction, transfers = pairs.interaction, transfers_of(pairs.interaction)
    orbits, sources = map(interaction.grid.orbits, (where, points))
    mesh, wedge = interaction.mesh.halved, unfolded(values, interaction.mesh, orbits, orbits.wedge)
    waves = phases(
        transfers.vectors[: len(transfers.ties)], interaction.pairs.shape, where[orbits.wedge]
    )
    waves = matched(waves * transfers.mesh.weights[:, None], values)
    fields = fields.reshape(len(points), *waves.shape)
    at_points = unfolded(samples, interaction.mesh, sources)
    density = DensityMatrix(mesh, wedge, at_points, pairs.left)
    of_kpoints, of_transfers = (cells_of(x, values.real.dtype) for x in (mesh, transfers.mesh))
    kernel = np.empty((len(mesh.kpoints), len(points), wedge.shape[1]), values.dtype)
    for rows, stretches in _batches(mesh, wedge, len(points)):
        for columns in stretches:
            bloch = fields[rows, :, columns] * waves[:, columns]
            parts = bloch.view(values.real.dtype).reshape(*bloch.shape, 2).transpose(1, 3, 0, 2)
            product = density.at(rows, columns)
            periods = _by_period(product, interaction)
            periodic = of_transfers.from_kpoints(parts)
            periods *= periodic.reshape(
                periods.shape[1], 1, periods.shape[3], 1, *periods.shape[5:]
            )
            summed, part = of_kpoints.to_kpoints(product), kernel[:, rows, columns]
            part.real, part.imag = summed[:, 0], summed[:, 1]
    targets = matched(-transfers.mesh.size * samples, values)
    result = applied(kernel, targets, interaction.mesh, orbits, sources).reshape(values.shape)
    return result if total is None else np.add(result, total, out=result)


def _by_period(values: np.ndarray, interaction: Interaction) -> np.ndarray:
    """A view that splits each axis of the cells into the q-mesh's supercells and their cells."""
    sides = zip(interaction.mesh.shape, interaction.qpts or interaction.mesh.shape, strict=True)
    return values.reshape(*(n for k, q in sides for n in (k // q, q)), -1)


def _batches(mesh: KPoints, values: np.ndarray, points: int) -> Iterator[tuple[slice, list[slice]]]:
    """Stretches of the interpolation points, each with all the stretches of the grid."""
    # With many bands the matrix products matter more than the cache.
    height = max(_SHORTEST_EDGE, len(values) // len(mesh.kpoints))
    width = 16 * max(_BATCH // (16 * mesh.size * height), height // 4)
    stretches = [slice(start, start + width) for start in range(0, values.shape[1], width)]
    return ((slice(start, start + height), stretches) for start in range(0, points, height))
