"""The arithmetic of direct exchange between two groups of orbitals, one pair at a time."""

from dataclasses import dataclass

import numpy as np

from daskisdf.basis import fft
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.exchange.kernel import Interaction
from daskisdf.parallel.kernels import matched

# A batch of pairs is read beside four other arrays of its size.
_BATCH_POINTS = fft.BATCH_POINTS // 2


@dataclass(frozen=True, eq=False)
class Bands:
    """Some bands of one k-point, without their coefficients. `paired` if they stand for -k too."""

    pw: PlaneWaves
    occupations: np.ndarray
    paired: bool


@dataclass(frozen=True, eq=False)
class _Side:
    """Orbitals on the grid, and K times them as it builds up."""

    values: np.ndarray
    k_psi: np.ndarray
    occupations: np.ndarray


def between_groups(
    interaction: Interaction,
    first_bands: list[Bands],
    first_orbitals: list[np.ndarray],
    second_bands: list[Bands],
    second_orbitals: list[np.ndarray],
) -> list[np.ndarray]:
    """What each group's orbitals add to K times the other's, for the first and then the second.

    Without a second group, what the first adds to its own. Without symmetry each pair is
    solved once, for both.
    """
    bands, grid = first_bands + second_bands, interaction.grid
    sides = []
    for each, orbitals in zip(bands, first_orbitals + second_orbitals, strict=True):
        values = each.pw.to_grid(grid.centred(orbitals, each.pw))
        sides.append(_Side(values, np.zeros_like(values), matched(each.occupations, values)))
    for a in range(len(first_bands)):
        for b in range(len(first_bands) if second_bands else a, len(bands)):
            _between_kpoints(interaction, bands[a], sides[a], bands[b], sides[b])
    return [
        grid.centred(-each.pw.from_grid(side.k_psi), each.pw, -1)
        for each, side in zip(bands, sides, strict=True)
    ]


def _between_kpoints(
    interaction: Interaction, a: Bands, one: _Side, b: Bands, other: _Side
) -> None:
    k_a, k_b = np.array(a.pw.kpoint), np.array(b.pw.kpoint)
    if len(interaction.mesh.group) > 1:
        _add_star(interaction, k_a, one, k_b, other)
        if a is not b:
            _add_star(interaction, k_b, other, k_a, one)
        return
    if interaction.couples(k_b - k_a):
        _add_pairs(one, other, interaction.on_box(k_b - k_a), same=a is b)
    if (a.paired or b.paired) and interaction.couples(k_b + k_a):
        # The orbitals at -k are the conjugates. Each acts only if it is not in the mesh as itself.
        one = _Side(one.values, one.k_psi, one.occupations * a.paired)
        mirror = _Side(
            other.values.conj(), np.zeros_like(other.values), other.occupations * b.paired
        )
        _add_pairs(one, mirror, interaction.on_box(-k_b - k_a), same=a is b)
        other.k_psi[...] += mirror.k_psi.conj()


def _add_star(
    interaction: Interaction, k: np.ndarray, source: _Side, k_target: np.ndarray, target: _Side
) -> None:
    """Let the orbitals at `k` act on `target` from every point that they unfold to."""
    if not (used := np.flatnonzero(source.occupations)).size:
        return
    occupied = source.values[used]
    target = _Side(target.values, target.k_psi, np.zeros_like(target.occupations))
    for operation, sign, q in interaction.star(k, k_target):
        values = occupied.take(interaction.grid.images[operation], axis=1)
        image = _Side(values if sign == 1 else values.conj(), values, source.occupations[used])
        _add_pairs(image, target, interaction.on_box(q), same=False)


def _add_pairs(one: _Side, other: _Side, kernel: np.ndarray, same: bool) -> None:
    shape, points = kernel.shape, kernel.size
    real = not np.iscomplexobj(one.values)
    kernel = kernel[..., : shape[2] // 2 + 1] if real else kernel
    kernel = (kernel / points).astype(np.result_type(one.values.dtype, np.complex64))
    size = max(1, _BATCH_POINTS // points)
    pairs, product = np.empty((2, size, points), one.values.dtype)
    conjugates = one.values.conj()
    for start in range(0, len(other.values), size):
        stop = min(start + size, len(other.values))
        sources = other.values[start:stop].conj() * other.occupations[start:stop, None]
        acts = other.occupations[start:stop].any()
        for i in range(stop if same else len(one.values)):
            occupation = one.occupations[i]
            if not (occupation or acts):
                continue
            first = max(start, i) if same else start
            potentials, scratch = pairs[: stop - first], product[: stop - first]
            np.multiply(other.values[first:stop], conjugates[i], out=potentials)
            fft.convolve(potentials.reshape(-1, *shape), kernel)
            if same and first == i:
                potentials[0] /= 2  # an orbital with itself is added from both sides
            if occupation:
                source = one.values[i] if occupation == 1 else occupation * one.values[i]
                other.k_psi[first:stop] += np.multiply(potentials, source, out=scratch)
            if acts:
                np.multiply(potentials, sources[first - start :], out=scratch)
                one.k_psi[i] += (scratch[0] if len(scratch) == 1 else scratch.sum(axis=0)).conj()
