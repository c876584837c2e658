"""The electrostatic potential: the local one without exchange and correlation, as in pp.x."""

from dataclasses import replace

import numpy as np

from daskisdf.analysis.ground_state import GroundState
from daskisdf.basis.atomic import AtomicSum
from daskisdf.basis.boundary import vacuum
from daskisdf.basis.density import Density
from daskisdf.basis.planewaves import PlaneWaves, plane_waves_of
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.hamiltonian.terms.boundary import OpenBoundary, OpenCoulomb
from daskisdf.hamiltonian.terms.hartree import Hartree
from daskisdf.hamiltonian.terms.local import LocalPseudopotential
from daskisdf.hamiltonian.terms.semilocal import Semilocal
from daskisdf.hamiltonian.terms.term import DensityTerm
from daskisdf.parallel.workers import total_memory

_BYTES_PER_POINT = 120  # of the doubled box, at the peak


def electrostatic_potential(state: GroundState) -> tuple[np.ndarray, bool]:
    """The energy of an electron in Ha on the density's grid, and whether it is true everywhere.

    The SCF's own is true only within half the box of all the charge. So along open axes it is
    found again in a box of twice the length, if memory allows, and put on the SCF's scale.
    """
    setup, structure, density = state.setup, state.structure, state.electrons.density.sum(axis=0)
    terms = [x for x in setup.hamiltonian(structure).density_terms if not isinstance(x, Semilocal)]
    own, axes = _potential(terms, setup.basis.density, density), setup.settings.open_axes
    if not axes or _BYTES_PER_POINT * 2 ** len(axes) * density.size > total_memory():
        return own, not axes

    factors, shape = 1 + np.isin(range(3), axes), np.array(density.shape)
    starts = np.rint(vacuum(structure)[0] * shape).astype(int) * (factors - 1)
    sites = structure.fractional - starts / shape
    sites -= np.floor(sites)
    wide = replace(
        structure, cell=factors[:, None] * structure.cell, positions=sites @ structure.cell
    )
    padded, box = np.zeros(factors * shape), tuple(map(slice, shape))
    padded[box] = np.roll(density, -starts, (0, 1, 2))
    pw = plane_waves_of(wide.cell, setup.basis.density.cutoff, padded.shape, True)
    pseudos, slab = setup.pseudos.items(), len(axes) == 1
    terms = [
        LocalPseudopotential(wide, AtomicSum(pw, {symbol: x.local for symbol, x in pseudos})),
        Hartree(),
        OpenBoundary(wide, OpenCoulomb(pw, {symbol: x.valence for symbol, x in pseudos}, slab)),
    ]
    true = np.roll(_potential(terms, pw, padded)[box], starts, (0, 1, 2))
    return true + np.average(own - true, weights=density), True


def _potential(terms: list[DensityTerm], pw: PlaneWaves, density: np.ndarray) -> np.ndarray:
    total = Density(pw, pw.from_grid(density.reshape(1, -1)))
    potential = Hamiltonian(tuple(terms), ()).at(total).potential
    return pw.to_grid(potential.coefficients).reshape(pw.shape)
