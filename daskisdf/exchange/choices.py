"""The automatic choice of the exchange cutoff and of the method."""

import math
from collections.abc import Sequence

import numpy as np

from daskisdf.basis import fourier
from daskisdf.basis.grid import Shape, fast_grid, sphere_reach
from daskisdf.basis.sphere import Sphere, sphere_of
from daskisdf.basis.state import Basis, Channel
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.mesh.fit import points_factor
from daskisdf.exchange.probes import probe_coefficients, probe_products
from daskisdf.parallel.algebra import combine
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import sum_blocks
from daskisdf.parallel.kernels import squared_modulus, widened
from daskisdf.parallel.layouts import by_band

# The exchange energy that may lie beyond the cutoff, in Ha for each atom.
CUTOFF_TOLERANCE = 3e-6
_PROBES = 16
_SAMPLED_KPOINTS = 4
# For each grid point, in the time of one multiplication and addition of a matrix product.
_FFT_COST = 150
# The same for an interpolation point's Poisson solve and its transforms over the mesh.
_MESH_COST = 1100
_TYPICAL_RANK, _TYPICAL_MESH_RANK = 13, 11
# The points that a local fit uses at each place, for each unit of rank.
_LOCAL_POINTS = 24


def pair_sphere(basis: Basis, ecut: float, cutoff: float) -> Sphere:
    """The sphere of the pair densities on the smallest fast grid, or the density's own."""
    cell, shape = basis.density.cell, basis.density.shape
    if cutoff < 4 * ecut * (1 - 1e-9) or basis.density.cutoff > 4 * ecut:
        shape = _grid(basis, max(cutoff, ecut))
    return sphere_of(cell, cutoff, shape, real=True)


def choose_cutoff(
    basis: Basis, channels: Sequence[Channel], full: Interaction, atoms: int, seed: int
) -> float:
    """The highest cutoff on the smallest grid that loses no more than `CUTOFF_TOLERANCE`."""
    sphere = full.pairs
    step = math.ceil(len(basis.mesh.kpoints) / _SAMPLED_KPOINTS)
    sampled = [each for each in channels if each.slot.kpoint % step == 0]
    scale = sum(each.slot.weight for each in channels) / sum(each.slot.weight for each in sampled)
    sampled = [each for each in sampled if each.occupations.any()]
    spectra = evaluate([_spectrum(channel, sphere, seed) for channel in sampled])
    power = sum(each.slot.weight * part for each, part in zip(sampled, spectra, strict=True))
    # Far from G = 0, pairs within one k-point stand for those between all of them.
    energies = scale * basis.mesh.size / 2 * full.on_sphere() * power
    order = np.argsort(-sphere.kinetic)
    lost = int(np.searchsorted(np.cumsum(energies[order]), CUTOFF_TOLERANCE * atoms))
    needed = max(float(sphere.kinetic[order[min(lost, len(order) - 1)]]), full.ecut)
    lengths = np.array(_grid(basis, needed))
    halves = (lengths + 1) // 2 if basis.mesh.is_gamma else lengths / 2
    held = halves / sphere_reach(sphere.cell, 1)
    highest = math.floor(100 * held.min() ** 2 * (1 - 1e-6)) / 100
    return float(min(max(needed, highest), 4 * full.ecut))


def cheaper_method(channels: Sequence[Channel], rank: float | str, kpoints: int) -> str:
    """Compare the arithmetic of one build for each grid point and k-point."""
    channel = max(channels, key=lambda each: each.occupations.sum())
    bands, occupied = channel.bands, int(np.sum(channel.occupations > 1e-10))
    width = 1 if channel.slot.sphere.real else 2
    exact = kpoints * (occupied * bands - occupied**2 / 2) * 2.5 * _FFT_COST * width
    if isinstance(rank, str):
        rank = _TYPICAL_MESH_RANK if kpoints > 1 else _TYPICAL_RANK
    points = rank * math.sqrt(occupied * bands) * points_factor(kpoints)
    if kpoints > 1:
        fitted = points * (4 * bands * width**2 + 1.6 * points + _MESH_COST)
    else:
        solve = 0.6 * min(points, _LOCAL_POINTS * rank)
        fitted = points * (3 * bands * width**2 + solve + 4 * _FFT_COST)
    # The fit also needs points and probes, and has an error.
    return "isdf" if 1.3 * fitted < exact else "exact"


def _grid(basis: Basis, cutoff: float) -> Shape:
    return fast_grid(basis.density.cell, cutoff, any_centre=not basis.mesh.is_gamma)


def _spectrum(channel: Channel, pairs: Sphere, seed: int) -> object:
    mixtures = combine([channel.orbitals], probe_coefficients(channel, _PROBES, seed), 2 * _PROBES)
    sphere = channel.slot.sphere.on_grid(pairs.shape)
    parts = min(mixtures.npartitions, _PROBES)
    # Equal chunks of an even length; any two mixtures make a probe.
    parts = 2 ** int(math.log2(parts))
    return sum_blocks("probes", _summed_spectrum, by_band(mixtures, parts), sphere, pairs)


def _summed_spectrum(mixtures: np.ndarray, sphere: Sphere, pairs: Sphere) -> np.ndarray:
    total = np.zeros(pairs.size)
    for couple in mixtures.reshape(-1, 2, sphere.size):
        products = probe_products(fourier.to_grid(couple, sphere))
        total += widened(squared_modulus(fourier.to_sphere(products, pairs))).sum(axis=0)
    return total / _PROBES
