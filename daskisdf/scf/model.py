"""The basis and the energy terms of a calculation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskisdf.basis.atomic import AtomicSum
from daskisdf.basis.kpoints import Mesh
from daskisdf.basis.sphere import sphere_of
from daskisdf.basis.state import Basis, Channel, Slot
from daskisdf.functionals import Functional, functional_for
from daskisdf.hamiltonian.terms.hartree import Hartree
from daskisdf.hamiltonian.terms.ionic import Dispersion, Ewald
from daskisdf.hamiltonian.terms.kinetic import Kinetic
from daskisdf.hamiltonian.terms.local import LocalPseudopotential
from daskisdf.hamiltonian.terms.operator import Operator
from daskisdf.hamiltonian.terms.projectors import NonlocalPseudopotential
from daskisdf.hamiltonian.terms.semilocal import Semilocal
from daskisdf.hamiltonian.terms.term import DensityTerm, OrbitalTerm
from daskisdf.parallel.layouts import Layout, split
from daskisdf.pseudo import PseudoSource, parse
from daskisdf.pseudo.atom import solve_atom
from daskisdf.scf.sizes import Sizes
from daskisdf.settings import Settings
from daskisdf.structure import Structure


@dataclass(frozen=True, eq=False)
class Terms:
    """Every term but exact exchange, at one set of positions."""

    of_density: tuple[DensityTerm, ...]
    of_orbitals: tuple[OrbitalTerm, ...]

    def energies_and_potential(self, density: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
        energies, total = {}, np.zeros_like(density)
        for term in self.of_density:
            energies[term.name], potential = term.energy_and_potential(density)
            total += potential
        return energies, total

    def operator(self, slot: Slot, single: bool) -> Operator:
        """The part of the Hamiltonian that does not depend on the electrons, but for potentials."""
        return sum((term.operator(slot, single) for term in self.of_orbitals), Operator(slot))

    def forces(self, channels: Sequence[Channel], density: np.ndarray) -> np.ndarray:
        return np.asarray(
            sum(term.forces(density) for term in self.of_density)
            + sum(term.forces(channels) for term in self.of_orbitals)
        )

    def replacing(self, new: DensityTerm) -> "Terms":
        of_density = tuple(new if term.name == new.name else term for term in self.of_density)
        return Terms(of_density, self.of_orbitals)


class Model:
    """All of a calculation that stays as it is while the atoms move."""

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        sources: Mapping[str, PseudoSource],
        sizes: Sizes,
    ) -> None:
        self.settings, self.sizes = settings, sizes
        self.functional = functional_for(settings)
        self.pseudos = {symbol: parse(symbol, sources[symbol]) for symbol in structure.species}
        self.basis = _basis(structure, settings, sizes)
        sphere, pseudos = self.basis.density, self.pseudos.items()
        self.charges = np.array([self.pseudos[symbol].valence for symbol in structure.symbols])
        self.atomic_densities = AtomicSum(sphere, {s: solve_atom(p).density for s, p in pseudos})
        self._potentials = AtomicSum(sphere, {symbol: pseudo.local for symbol, pseudo in pseudos})
        cores = {symbol: pseudo.core_density for symbol, pseudo in pseudos if pseudo.has_core}
        self._cores = AtomicSum(sphere, cores) if cores else None

    def terms(self, structure: Structure) -> Terms:
        of_density: list[DensityTerm] = [
            LocalPseudopotential(structure, self._potentials),
            Hartree(self.basis.density),
            self.semilocal(structure, self.functional),
            Ewald(structure, self.charges),
        ]
        if self.settings.dispersion:
            of_density.append(Dispersion(structure, self.functional.d2_scale))
        of_orbitals = (Kinetic(), NonlocalPseudopotential(self.basis, structure, self.pseudos))
        return Terms(tuple(of_density), of_orbitals)

    def semilocal(self, structure: Structure, functional: Functional) -> Semilocal:
        return Semilocal(self.basis, functional, structure, self._cores)


def _basis(structure: Structure, settings: Settings, sizes: Sizes) -> Basis:
    mesh, layout = Mesh(settings.kpts, settings.kpts_shift), Layout.for_workers()
    slots = []
    for spin in range(sizes.spins):
        for index, (kpoint, weight) in enumerate(zip(mesh.kpoints, mesh.weights, strict=True)):
            sphere = sphere_of(
                structure.cell, settings.ecut, sizes.grid, sizes.real_orbitals, kpoint
            )
            arrays = sizes.spins * sizes.kpoints
            parts = layout.row_parts(sizes.bands, sphere.size, sphere.dtype().itemsize, arrays)
            rows = split(sphere.size, parts, sphere.numbers_per_wave)
            slots.append(
                Slot(sphere, rows, spin, index, weight * 2 / sizes.spins, sizes.spare_bands)
            )
    cutoff = settings.density_cutoff or 4 * settings.ecut
    density = sphere_of(structure.cell, cutoff, sizes.grid, real=True)
    return Basis(density, mesh, sizes.spins, tuple(slots), layout)
