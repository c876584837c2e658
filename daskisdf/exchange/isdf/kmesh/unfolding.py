"""Between the irreducible k-points on whole orbits of points, and all k-points on a wedge.

The orbitals are held in the first form. The sums over k' need the second, which has about as many
numbers, and so a build gains the order of the group.
"""

import numpy as np

from daskisdf.basis.kpoints import Images, KPoints
from daskisdf.basis.orbits import Orbits
from daskisdf.exchange.isdf.kmesh.cells import phases
from daskisdf.exchange.isdf.kmesh.transfers import transfers_of
from daskisdf.exchange.kernel import Interaction
from daskisdf.parallel.kernels import matched


def turned(
    values: np.ndarray, mesh: KPoints, images: Images, orbits: Orbits, columns: np.ndarray | slice
) -> np.ndarray:
    """psi(R x + t) or its conjugate at some `columns`, for one set of Bloch functions per image."""
    if len(mesh.group) > 1:
        places = orbits.images[:, columns][images.operations]
        values = np.take_along_axis(values, places[:, None], axis=2)
        values *= matched(_wraps(mesh, images, orbits.cells[:, columns]), values)[:, None]
    return np.conjugate(values, out=values, where=images.signs[:, None, None] < 0)


def unfolded(
    values: np.ndarray, mesh: KPoints, orbits: Orbits, columns: np.ndarray | slice
) -> np.ndarray:
    """Bloch functions at some `columns`, with rows over bands within one of each k and -k."""
    if len(mesh.group) == 1:
        return values
    images = mesh.images(mesh.halved.kpoints)
    values = values.reshape(len(mesh.kpoints), -1, values.shape[1])
    stars = np.empty(
        (len(images.sources), values.shape[1], len(orbits.where[columns])), values.dtype
    )
    for source, own in enumerate(values):
        star = np.flatnonzero(images.sources == source)
        stars[star] = own[:, orbits.images[images.operations[star]][:, columns]].swapaxes(0, 1)
    stars *= matched(_wraps(mesh, images, orbits.cells[:, columns]), stars)[:, None]
    np.conjugate(stars, out=stars, where=images.signs[:, None, None] < 0)
    return stars.reshape(-1, stars.shape[2])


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
    fields: np.ndarray, columns: Orbits, rows: Orbits, interaction: Interaction
) -> np.ndarray:
    """The potentials of all points at the wedge, by point and q, from those of each orbit's first.

    Each q's vectors are averaged, as periodic parts that belong to its first vector.
    """
    transfers, shape = transfers_of(interaction), interaction.pairs.shape
    fields = fields.reshape(len(rows.wedge), len(transfers.vectors), -1)
    if len(interaction.mesh.group) == 1:
        return fields
    origins, count = phases(transfers.vectors, shape, rows.where).T, len(transfers.ties)
    waves = matched(phases(transfers.vectors, shape, columns.where[columns.wedge]), fields)
    shares = np.bincount(transfers.ties.ravel() + 1, transfers.shares.ravel())[1:]
    result = np.empty((len(rows.where), count, len(columns.wedge)), fields.dtype)
    for operation in np.unique(rows.operations):
        points = np.flatnonzero(rows.operations == operation)
        owners, vectors = rows.owners[points], transfers.turned[operation]
        places = columns.images[operation, columns.wedge]
        some = np.array([fields[owner].take(places, axis=1)[vectors] for owner in owners])
        before, opposite = origins[rows.wedge[owners]][:, vectors], transfers.signs[operation] < 0
        np.conjugate(some, out=some, where=opposite[:, None])
        before = np.where(opposite, before.conj(), before)
        some *= matched(shares * before * origins[points].conj(), some)[..., None]
        for others in transfers.ties.T[1:]:
            tied = np.flatnonzero(others >= 0)
            some[:, tied] += some[:, others[tied]] * (waves[others[tied]] * waves[tied].conj())
        result[points] = some[:, :count]
    return result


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
    back = mesh.group.inverses[columns.operations]
    for source, (kpoint, own) in enumerate(zip(mesh.kpoints, samples, strict=True)):
        held = mesh.halved.images(kpoint @ mesh.group.rotations)
        images = Images(np.full(order, source), np.arange(order), held.signs)
        sets = turned(np.broadcast_to(own, (order, *own.shape)), mesh, images, rows, slice(None))
        products = np.empty((order, len(own), kernel.shape[2]), kernel.dtype)
        for place in np.unique(held.sources):
            alike = held.sources == place
            products[alike] = np.tensordot(sets[alike], kernel[place], axes=1)
        np.conjugate(products, out=products, where=held.signs[:, None, None] < 0)
        wraps = np.exp(-2j * np.pi * (columns.cells[back, columns.wedge[columns.owners]] @ kpoint))
        np.multiply(products[back, :, columns.owners].T, matched(wraps, own), out=result[source])
    return result


def _wraps(mesh: KPoints, images: Images, cells: np.ndarray) -> np.ndarray:
    """exp(ikL) by image and point, where the point's image lies in the cell L."""
    low = int(cells.min())
    steps, kpoints = np.arange(low, cells.max() + 1), mesh.kpoints[images.sources]
    factors = np.exp(2j * np.pi * kpoints[..., None] * steps)
    places = np.moveaxis(cells - low, 2, 0)[:, images.operations]
    first, second, third = (np.take_along_axis(factors[:, n], places[n], 1) for n in range(3))
    return first * second * third
