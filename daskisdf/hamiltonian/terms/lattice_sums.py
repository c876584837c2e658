"""The two halves of an Ewald sum: over near pairs of atoms, and over reciprocal vectors."""

from collections.abc import Callable

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.spatial import KDTree

from daskisdf.basis.atomic import log_slope
from daskisdf.structure import Structure

# Both halves are cut where their Gaussians have fallen to exp(-DECAY^2).
DECAY = 5.6
_PAIRS_IN_A_BATCH = 200_000

# An energy in Ha, its forces in Ha/bohr and its stress in Ha/bohr^3.
Sum = tuple[float, np.ndarray, np.ndarray]
PairEnergy = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def compact(structure: Structure) -> Structure:
    """The same crystal in its least skew cell, with the atoms inside it."""
    cell = np.array(minkowski_reduce(structure.cell)[0])
    positions = structure.positions @ np.linalg.inv(cell) % 1 @ cell
    return Structure(structure.symbols, cell, positions, structure.moments)


def balanced_cutoff(structure: Structure) -> float:
    """The radius of the pair sum at which both halves cost about the same."""
    return structure.volume ** (1 / 3) * (8 / len(structure)) ** (1 / 6)


def pair_sum(structure: Structure, cutoff: float, pair: PairEnergy) -> Sum:
    """The sum over all pairs within `cutoff` in a compact structure.

    `pair(i, j, r)` gives the energy of atoms i and j at the distance r, and its derivative.
    """
    count = len(structure)
    margin = cutoff * np.linalg.norm(np.linalg.inv(structure.cell), axis=0)
    images, owners = structure.fractional, np.arange(count)
    for axis, reach in enumerate(margin):
        shifts = np.arange(-np.ceil(reach) - 1, np.ceil(reach) + 2)
        moved = images[:, axis] + shifts[:, None]
        shift, image = np.nonzero((moved >= -reach) & (moved <= 1 + reach))
        images, owners = images[image], owners[image]
        images[:, axis] = moved[shift, image]
    images = images @ structure.cell
    tree = KDTree(images, balanced_tree=False, compact_nodes=False)

    neighbours = 4.2 * cutoff**3 * count / structure.volume
    batch = max(1, int(_PAIRS_IN_A_BATCH / max(neighbours, count / 10)))
    energy, forces, virial = 0.0, np.zeros((count, 3)), np.zeros((3, 3))
    for start in range(0, count, batch):
        centres = KDTree(structure.positions[start : start + batch])
        found = centres.sparse_distance_matrix(tree, cutoff, output_type="ndarray")
        i, j = found["i"] + start, owners[found["j"]]
        # Each pair is found from both ends: keep one. An atom meets its own images twice.
        keep = (i < j) | ((i == j) & (found["v"] > 1e-6))
        i, j, image, r = i[keep], j[keep], found["j"][keep], found["v"][keep]
        energies, slopes = pair(i, j, r)
        shares, bonds = np.where(i == j, 0.5, 1), images[image] - structure.positions[i]
        energy += float((shares * energies).sum())
        pulls = bonds.T * (shares * slopes / r)
        virial += pulls @ bonds
        for axis, pull in enumerate(pulls):
            forces[:, axis] += np.bincount(i, pull, count) - np.bincount(j, pull, count)
    return energy, forces, virial / structure.volume


def wave_sum(
    structure: Structure,
    strengths: np.ndarray,
    cutoff: float,
    kernel: Callable[[np.ndarray], np.ndarray],
) -> Sum:
    """The sum over 0 < |G| <= cutoff of kernel(G^2) |S(G)|^2 / 2V.

    The phases in the structure factor S separate by axis, so a plane of G is a matrix product.
    """
    reciprocal = 2 * np.pi * np.linalg.inv(structure.cell).T
    limits = (cutoff * np.linalg.norm(structure.cell, axis=1) / (2 * np.pi)).astype(int)
    second, third = (np.arange(-limit, limit + 1) for limit in limits[1:])
    turns = 2j * np.pi * structure.fractional
    second_aj, third_ak = (
        np.exp(np.outer(turns[:, 1], second)),
        np.exp(np.outer(turns[:, 2], third)),
    )
    plane_jk = second[:, None, None] * reciprocal[1] + third[:, None] * reciprocal[2]
    plane2_jk, along_jk = (plane_jk**2).sum(axis=2), plane_jk @ reciprocal[0]

    energy, gradient, virial = 0.0, np.zeros((len(structure), 3)), np.zeros((3, 3))
    for first in range(limits[0] + 1):
        g2_jk = plane2_jk + 2 * first * along_jk + first**2 * (reciprocal[0] @ reciprocal[0])
        inside = (g2_jk > 0) & (g2_jk <= cutoff**2)
        weight_jk = np.zeros_like(g2_jk)
        g2, scale = g2_jk[inside], (2 if first else 1) / structure.volume
        weight_jk[inside] = scale * kernel(g2)
        phase_aj = (strengths * np.exp(first * turns[:, 0]))[:, None] * second_aj
        factor_jk = phase_aj.T @ third_ak
        field_jk = weight_jk * factor_jk.conj()
        energy += float((field_jk * factor_jk).real.sum()) / 2
        vectors = plane_jk[inside] + first * reciprocal[0]
        slopes = scale * log_slope(kernel)(g2) / g2 * abs(factor_jk[inside]) ** 2
        virial -= (vectors.T * slopes) @ vectors
        sines_aj = (phase_aj * (third_ak @ field_jk.T)).imag
        gradient[:, 0] += first * sines_aj.sum(axis=1)
        gradient[:, 1] += sines_aj @ second
        gradient[:, 2] += (phase_aj * (third_ak @ (field_jk * third).T)).imag.sum(axis=1)
    return energy, gradient @ reciprocal, (virial - energy * np.eye(3)) / structure.volume
