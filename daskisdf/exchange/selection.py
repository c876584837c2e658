"""The automatic choice of the exchange cutoff and of the method."""

import math
from dataclasses import dataclass, replace

import numpy as np

from daskisdf.basis.basis import Basis
from daskisdf.basis.grid import Shape, fast_grid, highest_cutoff
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.orbits import symmetric_grid
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions
from daskisdf.exchange.isdf.kmesh.pairs import points_factor
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.probes import probe_coefficients, probe_products
from daskisdf.isdf.local import NEIGHBOURS_PER_RANK
from daskisdf.parallel.algebra import combine
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import sum_blocks
from daskisdf.parallel.kernels import squared_modulus, widened
from daskisdf.parallel.layouts import by_band


@dataclass(frozen=True)
class SelectionOptions:
    lost: float = 3e-6  # the exchange energy that may lie beyond the cutoff, in Ha per atom
    probes: int = 16
    sampled_kpoints: int = 4
    # Per grid point, in the time of one multiplication and addition of a matrix product: an FFT,
    # and an interpolation point's Poisson solve with its transforms over a mesh.
    fft_cost: float = 150
    mesh_cost: float = 1100
    overhead: float = 1.3  # of a fit, which also needs points and probes
    rank: float = 13  # the usual automatic one at the Gamma point
    mesh_rank: float = 11


SELECTION = SelectionOptions()


def pair_waves(basis: Basis, ecut: float, cutoff: float) -> PlaneWaves:
    """The plane waves of the pair densities, on the smallest fast grid or the density's own.

    Symmetry may enlarge either.
    """
    shape = basis.density.shape
    if cutoff < 4 * ecut * (1 - 1e-9) or basis.density.cutoff > 4 * ecut:
        shape = _grid(basis, max(cutoff, ecut))
    return basis.density.within(cutoff, symmetric_grid(basis.mesh.group, shape).shape, real=True)


def choose_cutoff(psi: Wavefunctions, full: Interaction, atoms: int, seed: int) -> float:
    """The highest cutoff in Ha on the smallest grid that loses at most `lost`."""
    basis, pw = psi.basis, full.pairs
    step = math.ceil(len(basis.mesh.kpoints) / SELECTION.sampled_kpoints)
    sampled = [each for each in psi if each.basis.kpoint % step == 0]
    scale = psi.weights.sum() / sum(each.weight for each in sampled)
    sampled = [each for each in sampled if each.occupations.any()]
    spectra = evaluate([_spectrum(orbitals, pw, seed) for orbitals in sampled])
    power = sum(each.weight * part for each, part in zip(sampled, spectra, strict=True))
    # Far from G = 0, pairs within one k-point stand for those between all of them.
    # The extrapolated kernel is the same on average, but may vanish at q = 0.
    kernel = replace(full, divergence="none").on_waves()
    energies = scale * full.q_mesh.size / 2 * kernel * power
    order = np.argsort(-pw.kinetic)
    lost = int(np.searchsorted(np.cumsum(energies[order]), SELECTION.lost * atoms))
    needed = max(float(pw.kinetic[order[min(lost, len(order) - 1)]]), full.ecut)
    highest = highest_cutoff(pw.unstrained_cell, _grid(basis, needed), not basis.mesh.is_gamma)
    return float(min(max(needed, highest), 4 * full.ecut))


def cheaper_method(
    bands: int, occupied: int, real: bool, rank: float | str, mesh: KPoints, qpts: Shape | None
) -> str:
    """The setting `exchange` whose build has less arithmetic per grid point and k-point."""
    width, kpoints, order = 1 if real else 2, mesh.size, len(mesh.group)
    # Without symmetry, one solve serves both orbitals of a pair.
    pairs = occupied * bands - occupied**2 / 2 * (order == 1)
    direct = math.prod(qpts or mesh.shape) * pairs * 2.5 * SELECTION.fft_cost * width
    if isinstance(rank, str):
        rank = SELECTION.mesh_rank if kpoints > 1 else SELECTION.rank
    points = rank * math.sqrt(occupied * bands) * points_factor(kpoints)
    if kpoints > 1:
        # A fit gains the order of the group, and the direct sum only what the k-points do.
        gain = max(order * len(mesh.kpoints) / len(mesh.halved.kpoints), 1)
        fitted = points * (4 * bands * width**2 + (1.6 * points + SELECTION.mesh_cost) / gain)
    else:
        solve = 0.6 * min(points, NEIGHBOURS_PER_RANK * rank)
        fitted = points * (3 * bands * width**2 + solve + 4 * SELECTION.fft_cost)
    return "isdf" if SELECTION.overhead * fitted < direct else "exact"


def _grid(basis: Basis, cutoff: float) -> Shape:
    return fast_grid(basis.density.unstrained_cell, cutoff, any_centre=not basis.mesh.is_gamma)


def _spectrum(orbitals: Orbitals, pairs: PlaneWaves, seed: int) -> object:
    mixtures = combine(
        [orbitals.coefficients],
        probe_coefficients(orbitals, SELECTION.probes, seed),
        2 * SELECTION.probes,
    )
    pw = orbitals.plane_waves.on_grid(pairs.shape)
    parts = min(mixtures.npartitions, SELECTION.probes)
    # Equal chunks of an even length; any two mixtures make a probe.
    parts = 2 ** int(math.log2(parts))
    return sum_blocks("probes", _summed_spectrum, by_band(mixtures, parts), pw, pairs)


def _summed_spectrum(mixtures: np.ndarray, pw: PlaneWaves, pairs: PlaneWaves) -> np.ndarray:
    total = np.zeros(pairs.size)
    for couple in mixtures.reshape(-1, 2, pw.size):
        products = probe_products(pw.to_grid(couple))
        total += widened(squared_modulus(pairs.from_grid(products))).sum(axis=0)
    return total / SELECTION.probes
