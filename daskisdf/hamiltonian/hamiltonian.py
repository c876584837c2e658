"""The Kohn-Sham Hamiltonian, H = T + V_nonlocal + V_local + V_Hartree + V_xc + K_ACE."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.density import Density
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.operator import Operator
from daskisdf.hamiltonian.terms.term import DensityTerm, OrbitalTerm
from daskisdf.parallel.execution import share


@dataclass(frozen=True, eq=False)
class Potential:
    """The local potential of a `density`, as coefficients per spin, and its terms' energies."""

    density: Density
    coefficients: np.ndarray
    energies: dict[str, float]

    @property
    def double_counting(self) -> float:
        """What turns the sum of the eigenvalues into the energy of Harris and Foulkes, in Ha."""
        return sum(self.energies.values()) - self.density.integral(self.coefficients)

    def __sub__(self, other: "Potential") -> "Potential":
        return Potential(self.density, self.coefficients - other.coefficients, {})

    def short_waves(self, smooth: PlaneWaves) -> float:
        """The integral of n V^2 for the part beyond the plane waves `smooth`, over their cutoff.

        That is about the energy, in Ha, that it is worth in second order.
        """
        pw = self.density.plane_waves
        sets = np.concatenate([self.density.coefficients, self.coefficients * ~pw.among(smooth)])
        density, short = np.split(pw.to_grid(sets.astype(np.float32)), 2)
        return float(np.vdot(abs(density), short * short)) * pw.volume / pw.points / smooth.cutoff

    def long_waves(self, smooth: PlaneWaves, bases: Sequence[OrbitalBasis]) -> list[Operator]:
        """Multiplication by the part in the plane waves `smooth`, on their grid."""
        kept = np.compress(self.density.plane_waves.among(smooth), self.coefficients, axis=1)
        return local_operators(smooth.to_grid(kept), [x.on_grid(smooth.shape) for x in bases])


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """The terms at one set of positions; with a `potential`, an operator on wave functions.

    `ace` is exact exchange as the ACE operator of each spin and k-point, or empty.
    """

    density_terms: tuple[DensityTerm, ...]
    orbital_terms: tuple[OrbitalTerm, ...]
    ace: Sequence[Operator] = ()
    potential: Potential = None  # type: ignore[assignment]

    def at(self, density: Density) -> "Hamiltonian":
        """With the potential of `density`."""
        energies, total = {}, np.zeros_like(density.coefficients)
        for term in self.density_terms:
            energies[term.name], potential = term.energy_and_potential(density)
            total += potential
        return replace(self, potential=Potential(density, total, energies))

    def with_exchange(self, ace: Sequence[Operator]) -> "Hamiltonian":
        return replace(self, ace=ace)

    def with_term(self, new: DensityTerm) -> "Hamiltonian":
        """With `new` in place of the term of its name."""
        terms = tuple(new if term.name == new.name else term for term in self.density_terms)
        return Hamiltonian(terms, self.orbital_terms, self.ace)

    def operators(
        self, bases: Sequence[OrbitalBasis], single: bool, smooth: PlaneWaves | None = None
    ) -> list[Operator]:
        """H over the k-points of `bases` within spins, for orbitals in either precision.

        Each has as its `smooth` potential the part in those plane waves.
        """
        pw, coefficients = self.potential.density.plane_waves, self.potential.coefficients
        local = local_operators(pw.to_grid(coefficients), bases)
        if smooth:
            pairs = zip(local, self.potential.long_waves(smooth, bases), strict=True)
            local = [replace(whole, smooth=(smooth.shape, x.potential)) for whole, x in pairs]  # type: ignore[arg-type]
        return self.added_to(local, single)

    def added_to(self, local: Sequence[Operator], single: bool) -> list[Operator]:
        """The `local` operator of each spin and k-point, plus all the terms that are not local."""
        terms = self.orbital_terms
        operators = [sum((x.operator(each.basis, single) for x in terms), each) for each in local]
        return [a + b for a, b in zip(operators, self.ace, strict=True)] if self.ace else operators

    def apply(self, psi: Wavefunctions) -> list[da.Array]:
        """H times the orbitals of each spin and k-point."""
        operators = self.operators(psi.basis.orbitals, psi.single)
        return [h.apply(each) for h, each in zip(operators, psi.coefficients, strict=True)]

    def energies(self, psi: Wavefunctions) -> dict[str, float]:
        """Each term but exact exchange, in Ha, if the potential is that of `psi`."""
        return self.potential.energies | {x.name: x.energy(psi) for x in self.orbital_terms}

    def forces(self, psi: Wavefunctions) -> np.ndarray:
        """The Hellmann-Feynman forces in Ha/bohr, if the potential is that of `psi`."""
        forces = [term.forces(self.potential.density) for term in self.density_terms]
        return np.asarray(sum(forces + [term.forces(psi) for term in self.orbital_terms]))

    def stress(self, psi: Wavefunctions) -> np.ndarray:
        """That of each term but exact exchange, in Ha/bohr^3, if the potential is that of `psi`."""
        stresses = [term.stress(self.potential.density) for term in self.density_terms]
        return np.sum(stresses + [term.stress(psi) for term in self.orbital_terms], axis=0)


def local_operators(on_grid: np.ndarray, bases: Sequence[OrbitalBasis]) -> list[Operator]:
    """Multiplication by each spin's potential `on_grid`, over k-points within spins."""
    potentials = [share("potential", each) for each in on_grid]
    return [Operator(basis, potential=each) for each in potentials for basis in bases]
