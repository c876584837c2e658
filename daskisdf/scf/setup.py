"""All of a calculation that stays as it is while the atoms move."""

import logging
from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np

from daskisdf.basis.atomic import AtomicSum
from daskisdf.basis.basis import Basis
from daskisdf.basis.boundary import without_images
from daskisdf.basis.grid import smallest_grid
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.planewaves import plane_waves_of
from daskisdf.functionals import Functional, functional_for
from daskisdf.functionals.dispersion import d3_model_for
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.hamiltonian.terms.boundary import OpenBoundary, OpenCoulomb
from daskisdf.hamiltonian.terms.d3 import d3
from daskisdf.hamiltonian.terms.dispersion import Dispersion, d2
from daskisdf.hamiltonian.terms.ewald import Ewald, ewald
from daskisdf.hamiltonian.terms.hartree import Hartree
from daskisdf.hamiltonian.terms.kinetic import Kinetic
from daskisdf.hamiltonian.terms.local import LocalPseudopotential
from daskisdf.hamiltonian.terms.projectors import NonlocalPseudopotential
from daskisdf.hamiltonian.terms.semilocal import Semilocal
from daskisdf.pseudo import PseudoSource, parse
from daskisdf.pseudo.atom import solve_atom
from daskisdf.scf.sizes import Sizes, plan, require_memory
from daskisdf.settings import Settings
from daskisdf.structure import Structure

logger = logging.getLogger(__name__)


class Setup:
    """The basis, the functional and the pseudopotentials, from which Hamiltonians are made."""

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        sources: Mapping[str, PseudoSource],
        sizes: Sizes,
        basis: Basis | None = None,
    ) -> None:
        self._structure, self._sources = structure, sources
        self.settings, self.sizes, self.functional = settings, sizes, functional_for(settings)
        self.pseudos = {symbol: parse(symbol, sources[symbol]) for symbol in structure.species}
        cutoff, pseudos = settings.ecut_density, self.pseudos.items()
        pw = basis.density if basis else plane_waves_of(structure.cell, cutoff, sizes.grid, True)
        self.basis = basis or Basis.of(
            pw, settings.ecut, sizes.mesh, sizes.spins, sizes.bands, sizes.real_orbitals
        )
        self.charges = np.array([self.pseudos[symbol].valence for symbol in structure.symbols])
        self.free_atoms = AtomicSum(pw, {s: solve_atom(pseudo).density for s, pseudo in pseudos})
        self._potentials = AtomicSum(pw, {symbol: pseudo.local for symbol, pseudo in pseudos})
        cores = {symbol: pseudo.core_density for symbol, pseudo in pseudos if pseudo.has_core}
        self._cores = AtomicSum(pw, cores) if cores else None

    @classmethod
    def planned(
        cls,
        structure: Structure,
        settings: Settings,
        sources: Mapping[str, PseudoSource],
        mesh: KPoints,
    ) -> "Setup":
        """For a run that goes on in another cell, or at other irreducible points."""
        cutoff = settings.ecut_density
        if settings.grid and np.less(settings.grid, smallest_grid(structure.cell, cutoff)).any():
            logger.warning("The cell has outgrown the grid that was set, and gets its own.")
            settings = settings.replace(grid=None)
        require_memory(sizes := plan(structure, settings, sources, mesh))
        return cls(structure, settings, sources, sizes)

    def strained(self, cell: np.ndarray) -> "Setup":
        """With the same Miller indices in another `cell`."""
        if np.array_equal(cell, self._structure.cell):
            return self
        rest = (self.settings, self._sources, self.sizes, self.basis.strained(cell))
        return Setup(self._structure.strained(cell), *rest)

    def hamiltonian(self, structure: Structure, start: Structure | None = None) -> Hamiltonian:
        """Every term but exact exchange at `structure`, on a trajectory from `start` if given."""
        terms = [
            LocalPseudopotential(structure, self._potentials),
            Hartree(),
            self.semilocal(structure, self.functional),
            Ewald(*ewald(structure, self.charges)),
        ]
        if axes := self.settings.open_axes:
            terms.append(OpenBoundary(structure, self._open_coulomb))
        if model := d3_model_for(self.settings):
            terms.append(Dispersion(*d3(structure, model, self.settings.boundary, start)))
        elif self.settings.dispersion:
            dispersion = partial(d2, s6=self.functional.d2_scale)
            terms.append(Dispersion(*without_images(dispersion, structure, axes)))
        projectors = NonlocalPseudopotential(self.basis.orbitals, structure, self.pseudos)
        return Hamiltonian(tuple(terms), (Kinetic(), projectors))

    def semilocal(self, structure: Structure, functional: Functional | None = None) -> Semilocal:
        """The term of `functional`, by default the semilocal one that ours is a hybrid of."""
        functional = functional or self.functional.semilocal()
        return Semilocal(self.basis, functional, structure, self._cores)

    @cached_property
    def _open_coulomb(self) -> OpenCoulomb:
        valences = {symbol: pseudo.valence for symbol, pseudo in self.pseudos.items()}
        return OpenCoulomb(self.basis.density, valences, self.settings.boundary == "slab")
