"""The start of an SCF from the end of another calculation, whose settings may all differ.

The density less that of the free atoms is always carried over. Orbitals on the same mesh join
those of the atoms in the first diagonalization, so they can hide no state that a cold start finds.
Only between hybrids with the same electrons, cutoff and nearly the same atoms do they go straight
into exact exchange.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskisdf.basis.symmetry import in_plane_waves
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.parallel.algebra import combine, orthonormalize, with_precision
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import map_blocks
from daskisdf.scf.extrapolation import EXTRAPOLATION, Frame
from daskisdf.scf.guess import atomic_guess
from daskisdf.scf.setup import Setup
from daskisdf.structure import Structure, largest_strain
from daskisdf.units import BOHR

# Gives the first SCF its start, or None for a cold one.
Start = Callable[[Setup, Structure], Frame | None]


@dataclass(frozen=True)
class StartOptions:
    same_moment: float = 0.01  # initial moments that differ by less ask for the same state
    # Beyond this move in bohr, or this strain, semilocal orbitals at the new place save more
    # exchange builds than hybrid ones from the old. So they do at any other cutoff.
    near: float = 0.04
    little_strain: float = 0.002


START = StartOptions()


class UnlikeError(Exception):
    """An earlier calculation is a worse start than the free atoms. The message says why."""


@dataclass(frozen=True, eq=False)
class Earlier:
    """A calculation's last `frame`, and the `structure` at its positions."""

    setup: Setup
    structure: Structure
    frame: Frame

    def carried_to(self, setup: Setup, structure: Structure) -> tuple[Frame, str]:
        """The start of an SCF of `structure`, and in words what it is made of."""
        partners, is_near = _partners(self.structure, structure)
        for symbol, pseudo in setup.pseudos.items():
            if pseudo.valence != (valence := self.setup.pseudos[symbol].valence):
                raise UnlikeError(f"its {symbol} has {valence:g} valence electrons")
        old, new = self.setup.sizes, setup.sizes
        # Other initial moments ask for another magnetic state, which the old one must not bias.
        same_spins = (
            np.allclose(self.structure.moments[partners], structure.moments, atol=START.same_moment)
            and (old.spins, old.scheme.electrons) == (new.spins, new.scheme.electrons)
            and bool(old.scheme.smearing) == bool(new.scheme.smearing)
        )
        start = self._deformation(setup, same_spins)
        psi, what = self._orbitals(setup), "orbitals and density"
        hybrids = setup.functional.is_hybrid and self.setup.functional.is_hybrid
        is_near &= math.isclose(setup.settings.ecut, self.setup.settings.ecut, rel_tol=1e-3)
        bands = new.bands + new.buffer_bands
        is_enough = psi is not None and psi.orbitals[0].bands == bands and not self.frame.cold
        if psi and is_enough and is_near and hybrids and same_spins:
            psi = replace(_lowest(psi, bands), bands=new.bands)
            return Frame(structure.positions, psi, start), f"hybrid {what}"
        guess = atomic_guess(setup, structure).psi
        if psi:
            guess = _joined(psi, guess)
        else:
            what = "density, as the orbitals are of another mesh or type"
        return Frame(structure.positions, guess, start, cold=True), what

    def _deformation(self, setup: Setup, same_spins: bool) -> np.ndarray:
        old, new, spins = self.setup.basis.density, setup.basis.density, setup.basis.spins
        values = in_plane_waves(self.frame.deformation, old, new) * (old.volume / new.volume)
        if not same_spins:
            values = np.tile(values.sum(axis=0) / spins, (spins, 1))
        return setup.basis.mesh.symmetry.of_fields(new, values)

    def _orbitals(self, setup: Setup) -> Wavefunctions | None:
        """In the basis of `setup`, if that has the same mesh. Complex ones are not made real."""
        psi, basis = self.frame.psi, setup.basis
        to_real = setup.sizes.real_orbitals and not self.setup.sizes.real_orbitals
        if psi.basis.mesh.halved != basis.mesh.halved or to_real:
            return None
        most = setup.sizes.bands + setup.sizes.buffer_bands
        psi = _lowest(psi, min(most, psi.orbitals[0].bands))
        psi = psi.unfolded(psi.basis.on_mesh(basis.mesh, most))
        psi = psi.in_basis(replace(basis, spins=psi.basis.spins))
        by_spin = (psi.by_spin() * 2)[: basis.spins]
        rows = [(x.coefficients, x.occupations, x.eigenvalues) for same in by_spin for x in same]
        return Wavefunctions.of(basis, psi.bands, *zip(*rows, strict=True))


def require_same_elements(old: Structure, new: Structure) -> None:
    if sorted(old.symbols) != sorted(new.symbols):
        raise UnlikeError("it has other atoms")


def _partners(old: Structure, new: Structure) -> tuple[np.ndarray, bool]:
    """For each new atom the nearest old one of its element, and whether all are `near`."""
    require_same_elements(old, new)
    strain = largest_strain(old.cell, new.cell)
    if strain > EXTRAPOLATION.too_strained:
        raise UnlikeError(f"its cell differs by {strain:.0%}")
    partners, before, species, furthest = [], old.fractional, old.species, 0.0
    for index, place in enumerate(new.fractional):
        same = species[new.symbols[index]]
        moves = before[same] - place
        distances = np.linalg.norm((moves - moves.round()) @ new.cell, axis=1)
        if (least := distances.min()) > EXTRAPOLATION.too_far:
            raise UnlikeError(f"atom {index + 1} is {least * BOHR:.2f} A from any like it there")
        partners.append(same[distances.argmin()])
        furthest = max(furthest, least)
    return np.array(partners), bool(furthest < START.near and strain < START.little_strain)


def _lowest(psi: Wavefunctions, bands: int) -> Wavefunctions:
    """The first `bands` of each spin and k-point, orthonormal."""
    kept = [orthonormalize(combine([x], np.eye(len(x), bands), bands)) for x in psi.coefficients]
    small = {name: getattr(psi, name)[:, :bands] for name in ("occupations", "eigenvalues")}
    return psi.replace(coefficients=evaluate(kept), **small)


def _joined(psi: Wavefunctions, guess: Wavefunctions) -> Wavefunctions:
    """A cold `guess` with the functions of `psi` before its own."""
    pairs = zip(psi.coefficients, guess.coefficients, strict=True)
    sets = [[with_precision(old, single=True), own] for old, own in pairs]
    joined = [map_blocks("join", np.concatenate, x, rows=sum(map(len, x))) for x in sets]
    return guess.replace(coefficients=evaluate(joined))
