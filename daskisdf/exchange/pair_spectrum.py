"""The spectrum of the pair densities of two groups of orbitals, one pair at a time."""

import itertools

import numpy as np
from ducc0.fft import c2c, r2c

from daskisdf.basis.fft import batches
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.pairwise import Bands
from daskisdf.parallel.kernels import matched, squared_modulus


def spectrum_between(
    interaction: Interaction,
    first_bands: list[Bands],
    first_orbitals: list[np.ndarray],
    second_bands: list[Bands],
    second_orbitals: list[np.ndarray],
) -> np.ndarray:
    """1/2 sum_ij w f_i f_j |rho_ij|^2, by the steps of q and as in `on_box`; w is k's weight.

    Without a second group, it is the first's own. A pair stands for its mirror image too, so the
    result holds once it is averaged over the group.
    """
    bands, grid = first_bands + second_bands, interaction.grid
    values = [
        each.pw.to_grid(grid.centred(orbitals[each.occupations != 0], each.pw))
        for each, orbitals in zip(bands, first_orbitals + second_orbitals, strict=True)
    ]
    weights = [each.occupations[each.occupations != 0] for each in bands]
    mesh, steps = interaction.mesh, np.array(interaction.q_mesh.shape)
    total, images = np.zeros((*steps, *interaction.pairs.shape)), mesh.images(mesh.whole)
    first, second = range(len(first_bands)), range(len(first_bands), len(bands))
    couples = itertools.combinations_with_replacement(first, 2)
    for a, b in itertools.product(first, second) if second else couples:
        k_a, k_b = np.array(bands[a].pw.kpoint), np.array(bands[b].pw.kpoint)
        own = images.sources == mesh.images(k_a).sources
        operations, signs = images.operations[own], images.signs[own]
        transfers = k_b - signs[:, None] * (k_a @ mesh.group.rotations[operations])
        for n in np.flatnonzero(interaction.couples(transfers)):
            image = values[a].take(grid.images[operations[n]], 1) if operations[n] else values[a]
            pairs = np.outer(weights[a], weights[b]) * mesh.weights[mesh.images(k_b).sources]
            if a == b and not operations[n] and signs[n] == 1:
                pairs = np.triu(pairs) + np.triu(pairs, 1)
            conjugates = image.conj() if signs[n] == 1 else image
            power = _power(conjugates, values[b], pairs / (1 + (a == b)), total.shape[3:])
            whole, step = np.divmod(np.rint(transfers[n] * steps).astype(int), steps)
            total[tuple(step)] += np.roll(power, whole, (0, 1, 2))
    return total


def energy_of(spectrum: np.ndarray, interaction: Interaction) -> float:
    """The exchange energy of a spectrum, in Ha."""
    steps = spectrum.shape[:3]
    kernels = ((interaction.on_box(np.divide(n, steps)), spectrum[n]) for n in np.ndindex(steps))
    return -sum(float(np.vdot(*each)) for each in kernels)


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
