"""Eigenvalues at any k-points, with the density and the occupied orbitals of a converged SCF."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from daskisdf.basis.basis import OrbitalBasis, orbital_bases
from daskisdf.basis.density import Density
from daskisdf.basis.grid import fast_grid
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.errors import ConvergenceError, InputError
from daskisdf.exchange.exchange import interaction_of
from daskisdf.exchange.frozen import FrozenExchange
from daskisdf.hamiltonian.operator import Operator
from daskisdf.hamiltonian.terms.kinetic import Kinetic
from daskisdf.hamiltonian.terms.projectors import NonlocalPseudopotential
from daskisdf.parallel.graph import add, map_blocks
from daskisdf.scf.davidson import Goal, diagonalize
from daskisdf.scf.guess import GUESS
from daskisdf.scf.setup import Setup
from daskisdf.structure import Structure

_STREAM = 3


@dataclass(frozen=True)
class BandOptions:
    error: float = 1e-6  # mean error of the eigenvalues, in Ha
    semilocal_error: float = 1e-4  # the same for the semilocal start of a hybrid
    buffer_bands: int = 3  # they speed up the rest, and catch any that the hybrid reorders
    buffer_weight: float = 1e-2
    steps: int = 200
    at_once: tuple[int, int] = (4, 16)  # k-points; within these, as many as the SCF held


BANDS = BandOptions()


@dataclass(frozen=True, eq=False)
class _Hybrid:
    """An `Operator` plus exact exchange, as far as the eigensolver needs one."""

    rest: Operator
    exchange: FrozenExchange
    kernel: da.Array

    @property
    def basis(self) -> OrbitalBasis:
        return self.rest.basis

    def apply(self, psi: da.Array) -> da.Array:
        k_psi = self.exchange.apply(psi, self.basis, self.kernel)
        return map_blocks("hamiltonian", add, self.rest.apply(psi), k_psi)


class FrozenHamiltonian:
    """H of a converged SCF. `density` is on the grid, and `exchange_cutoff` a hybrid's, in Ha."""

    def __init__(
        self,
        setup: Setup,
        structure: Structure,
        psi: Wavefunctions,
        density: np.ndarray,
        exchange_cutoff: float | None,
    ) -> None:
        self._setup, self._structure, basis = setup, structure, setup.basis
        frozen = Density(basis.density, basis.density.from_grid(density.reshape(basis.spins, -1)))
        self._hamiltonian = setup.hamiltonian(structure).at(frozen)
        self._semilocal = self._hamiltonian.with_term(setup.semilocal(structure)).at(frozen)
        self._exchanges = []
        if exchange_cutoff is not None:
            psi = psi.unfolded(basis := basis.on_mesh(basis.mesh.halved, psi.bands))
            interaction = interaction_of(basis, setup.functional, setup.settings, exchange_cutoff)
            # The grid of a run at the Gamma point may be too tight for the waves of another point.
            least = fast_grid(basis.density.unstrained_cell, setup.settings.ecut, any_centre=True)
            n1, n2, n3 = map(max, interaction.pairs.shape, least)
            interaction = replace(interaction, pairs=interaction.pairs.on_grid((n1, n2, n3)))
            self._exchanges = [FrozenExchange(x, interaction, basis.layout) for x in psi.by_spin()]

    def eigenvalues(self, kpoints: np.ndarray, bands: int) -> Iterator[np.ndarray]:
        """The eigenvalues in Ha by spin, k-point and band, for a few of `kpoints` at a time."""
        setup, basis, count = self._setup, self._setup.basis, bands + BANDS.buffer_bands
        if setup.sizes.plane_waves < 2 * count:
            raise InputError(
                f"The run has about {setup.sizes.plane_waves} plane waves, too few for {bands} "
                "bands. Ask for fewer."
            )
        size, near = int(np.clip(len(basis.orbitals), *BANDS.at_once)), kpoints - np.rint(kpoints)
        for start in range(0, len(kpoints), size):
            rest = (near[start : start + size], basis.spins, count, False, basis.layout)
            bases = orbital_bases(basis.density, setup.settings.ecut, *rest)
            yield np.reshape(self._solve(bases, bands), (basis.spins, len(bases), -1))[..., :bands]

    def _solve(self, bases: Sequence[OrbitalBasis], bands: int) -> list[np.ndarray]:
        setup, seed = self._setup, (self._setup.settings.seed, _STREAM)
        terms = (Kinetic(), NonlocalPseudopotential(bases, self._structure, setup.pseudos))
        semilocal, operators = (
            replace(each, orbital_terms=terms).operators(bases, single=True)
            for each in (self._semilocal, self._hamiltonian)
        )
        count = bands + BANDS.buffer_bands
        starts = [each.basis.noise(count, seed, GUESS.damping) for each in operators]
        if not self._exchanges:
            return _converge(starts, operators, bands, BANDS.error)[1]
        starts = _converge(starts, semilocal, bands, BANDS.semilocal_error)[0]
        kernels = self._exchanges[0].kernels_for(bases)
        exchanges = [(exchange, kernel) for exchange in self._exchanges for kernel in kernels]
        hybrids = [_Hybrid(rest, *x) for rest, x in zip(operators, exchanges, strict=True)]
        return _converge(starts, hybrids, bands, BANDS.error)[1]


def _converge(
    starts: list[da.Array], operators: list[Any], bands: int, error: float
) -> tuple[list[da.Array], list[np.ndarray]]:
    weights = [1.0] * bands + [BANDS.buffer_weight] * BANDS.buffer_bands
    goal = Goal(reduction=0, least=bands * error, most=0, steps=BANDS.steps)
    found = diagonalize(starts, operators, np.tile(weights, (len(starts), 1)), goal)
    for operator, left in zip(operators, found.errors, strict=True):
        if not left <= goal.least:
            raise ConvergenceError(
                f"The eigenvalues at k = {np.round(operator.basis.plane_waves.kpoint, 4)} did not "
                f"converge in {BANDS.steps} steps. Ask for another number of bands."
            )
    return list(found.psi), list(found.eigenvalues)
