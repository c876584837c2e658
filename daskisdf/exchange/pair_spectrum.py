"""The spectrum of the pair densities of two groups of orbitals, one pair at a time."""

import itertools
from dataclasses import dataclass

import numpy as np
from ducc0.fft import c2c, r2c

from daskisdf.basis.fft import batches
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.pairwise import Bands
from daskisdf.parallel.kernels import matched, squared_modulus


@dataclass(frozen=True, eq=False)
class _Side:
    """Occupied orbitals of the k-point `k`, on the grid."""

    k: np.ndarray
    values: np.ndarray
    occupations: np.ndarray


def spectrum_between(
    interaction: Interaction,
    first_bands: list[Bands],
    first_orbitals: list[np.ndarray],
    second_bands: list[Bands],
    second_orbitals: list[np.ndarray],
) -> np.ndarray:
    """1/2 sum_ij w f_i f_j |rho_ij|^2, by the steps of q and as in `on_box`; w is k's weight.

    Without a second group, it is the first's own. A pair of k-points stands for its mirror image
    too, so the result holds once it is averaged over the group.
    """
    bands, sides = first_bands + second_bands, []
    for each, orbitals in zip(bands, first_orbitals + second_orbitals, strict=True):
        used, k = each.occupations != 0, np.array(each.pw.kpoint)
        values = each.pw.to_grid(interaction.grid.centred(orbitals[used], each.pw))
        sides.append(_Side(k, values, each.occupations[used]))
    total = np.zeros((*interaction.q_mesh.shape, *interaction.pairs.shape))
    first, second = range(len(first_bands)), range(len(first_bands), len(bands))
    couples = itertools.combinations_with_replacement(first, 2)
    for a, b in itertools.product(first, second) if second else couples:
        if sides[a].values.size and sides[b].values.size:
            _add_star(total, interaction, sides[a], sides[b])
            if a != b and (sides[a].k == sides[b].k).all():
                _add_star(total, interaction, sides[b], sides[a], unturned=False)
    return total


def energy_of(spectrum: np.ndarray, interaction: Interaction) -> float:
    """The exchange energy of a spectrum, in Ha."""
    steps = spectrum.shape[:3]
    kernels = ((interaction.on_box(np.divide(n, steps)), spectrum[n]) for n in np.ndindex(steps))
    return -sum(float(np.vdot(*each)) for each in kernels)


def _add_star(
    total: np.ndarray, interaction: Interaction, one: _Side, other: _Side, unturned: bool = True
) -> None:
    """Add the pairs of `other` with `one` at the points that it unfolds to, or all but its own."""
    mesh, steps, same_k = interaction.mesh, total.shape[:3], (one.k == other.k).all()
    weight = mesh.weights[mesh.images(other.k).sources]
    pairs = np.outer(one.occupations, other.occupations) * weight
    for operation, sign, q in interaction.star(one.k, other.k):
        values, weights = one.values, pairs / (1 + same_k)
        if operation:
            values = values.take(interaction.grid.images[operation], axis=1)
        elif same_k and sign == 1:
            # Only here has each pair of bands its own mirror image: turns mix degenerate ones.
            if not unturned:
                continue
            weights = np.triu(weights) + np.triu(weights, 1) if one is other else pairs
        values = values.conj() if sign == 1 else values
        whole, step = np.divmod(np.rint(q * steps).astype(int), steps)
        power = _power(values, other.values, weights, total.shape[3:])
        total[tuple(step)] += np.roll(power, whole, (0, 1, 2))


def _power(
    left: np.ndarray, right: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """sum_ij w_ij |FFT(left_i right_j)|^2. Real functions have that of -G at G."""
    real, total = not np.iscomplexobj(left), np.zeros(shape)
    kept = total[..., : shape[2] // 2 + 1] if real else total
    for one, row in zip(left, weights, strict=True):
        start = int(np.argmax(row != 0))
        for some in batches(len(row) - start, one.size):
            products = (right[start:][some] * one).reshape(-1, *shape)
            squares = squared_modulus((r2c if real else c2c)(products, (1, 2, 3), inorm=2))
            kept += np.tensordot(matched(row[start:][some], squares), squares, 1)
    if real:
        kept[..., 1 : (shape[2] + 1) // 2] *= 2
    return total
