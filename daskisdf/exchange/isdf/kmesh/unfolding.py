"""Between the irreducible k-points on whole orbits of points, and all k-points on a wedge.

The orbitals are held in the first form. The sums over k' need the second, which has about as many
numbers, and so a build gains the order of the group.
"""

import numpy as np

from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.orbits import Orbits
from daskisdf.exchange.isdf.kmesh.cells import phases
from daskisdf.exchange.isdf.kmesh.transfers import transfers_of
from daskisdf.exchange.kernel import Interaction
from daskisdf.parallel.kernels import matched


def turned(
    values: np.ndarray,
    kpoint: np.ndarray,
    operations: np.ndarray,
    signs: np.ndarray,
    orbits: Orbits,
    columns: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """psi(R x + t), or for a sign of -1 its conjugate, by band, operation and column."""
    waves = matched(np.exp(2j * np.pi * (orbits.cells @ kpoint)), values)
    result = values.take(orbits.images[:, columns][operations], axis=-1)
    result *= waves.take(orbits.wraps[:, columns][operations])
    result.imag *= matched(signs[:, None] * 1.0, values)
    return result


def unfolded(
    values: np.ndarray, mesh: KPoints, orbits: Orbits, columns: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Bloch functions at some `columns`, with rows over bands within one of each k and -k."""
    if len(mesh.group) == 1:
        return values
    images, width = mesh.images(mesh.halved.kpoints), len(orbits.where[columns])
    values = values.reshape(len(mesh.kpoints), -1, values.shape[1])
    stars = np.empty((len(images.sources), values.shape[1], width), values.dtype)
    for source, (kpoint, own) in enumerate(zip(mesh.kpoints, values, strict=True)):
        star = np.flatnonzero(images.sources == source)
        how = (images.operations[star], images.signs[star], orbits, columns)
        stars[star] = turned(own, kpoint, *how).swapaxes(0, 1)
    return stars.reshape(-1, width)


def whole_vectors(
    vectors: np.ndarray, where: np.ndarray, points: np.ndarray, interaction: Interaction
) -> np.ndarray:
    """Theta at `where` from Theta on its wedge: turning both r and r_mu leaves it as it is."""
    columns, rows = map(interaction.grid.orbits, (where, points))
    places = columns.images[:, columns.wedge]
    total = np.zeros((len(where), len(points)), vectors.dtype)
    for to_columns, from_rows in zip(
        places, rows.images[interaction.mesh.group.inverses], strict=True
    ):
        total[to_columns] += vectors[from_rows].T
    return np.ascontiguousarray(total.T / matched(np.bincount(places.ravel()) * 1.0, total))


def unfolded_fields(
    fields: np.ndarray, where: np.ndarray, points: np.ndarray, interaction: Interaction
) -> np.ndarray:
    """The potentials of all points at the wedge, by point and q, from those of each orbit's first.

    Each q's vectors are averaged, as periodic parts that belong to its first vector.
    """
    transfers, shape = transfers_of(interaction), interaction.pairs.shape
    if len(interaction.mesh.group) == 1:
        return fields
    columns, rows = map(interaction.grid.orbits, (where, points))
    fields = fields.reshape(len(rows.wedge), len(transfers.vectors), -1)
    origins, count = phases(transfers.vectors, shape, rows.where).T, len(transfers.ties)
    waves = matched(phases(transfers.vectors, shape, columns.where[columns.wedge]), fields)
    shares = np.bincount(transfers.ties.ravel() + 1, transfers.shares.ravel())[1:]
    result = np.empty((len(rows.where), count, len(columns.wedge)), fields.dtype)
    for operation in np.unique(rows.operations):
        alike = np.flatnonzero(rows.operations == operation)
        owners, vectors = rows.owners[alike], transfers.turned[operation]
        places = columns.images[operation, columns.wedge]
        some = np.array([fields[owner].take(places, axis=1)[vectors] for owner in owners])
        before, opposite = origins[rows.wedge[owners]][:, vectors], transfers.signs[operation] < 0
        np.conjugate(some, out=some, where=opposite[:, None])
        before = np.where(opposite, before.conj(), before)
        some *= matched(shares * before * origins[alike].conj(), some)[..., None]
        for others in transfers.ties.T[1:]:
            tied = np.flatnonzero(others >= 0)
            some[:, tied] += some[:, others[tied]] * (waves[others[tied]] * waves[tied].conj())
        result[alike] = some[:, :count]
    return result.reshape(-1, result.shape[2])


def applied(
    kernel: np.ndarray, samples: np.ndarray, mesh: KPoints, columns: Orbits, rows: Orbits
) -> np.ndarray:
    """sum_mu K_k(r, mu) psi_k(r_mu) at whole orbits of r, from K at the wedge by k, mu and r.

    K commutes with the group, so at R r + t it is K applied to the turned orbitals at r.
    """
    samples = samples.reshape(len(mesh.kpoints), -1, samples.shape[1])
    if (order := len(mesh.group)) == 1:
        return samples @ kernel
    result = np.empty((*samples.shape[:2], len(columns.where)), kernel.dtype)
    back, wedge = mesh.group.inverses[columns.operations], columns.wedge[columns.owners]
    places, wraps = back * len(columns.wedge) + columns.owners, columns.wraps[back, wedge]
    for kpoint, own, total in zip(mesh.kpoints, samples, result, strict=True):
        held = mesh.halved.images(kpoint @ mesh.group.rotations)
        sets = turned(own, kpoint, np.arange(order), held.signs, rows).swapaxes(0, 1)
        products = np.empty((len(own), order, kernel.shape[2]), kernel.dtype)
        for place in np.unique(held.sources):
            alike = np.flatnonzero(held.sources == place)
            product = sets[alike].reshape(-1, sets.shape[2]) @ kernel[place]
            products[:, alike] = product.reshape(len(alike), len(own), -1).swapaxes(0, 1)
        products.imag *= matched(held.signs[:, None] * 1.0, own)
        waves = matched(np.exp(-2j * np.pi * (columns.cells @ kpoint)), own)
        np.multiply(products.reshape(len(own), -1).take(places, axis=1), waves[wraps], out=total)
    return result
