"""The self-consistent field loop over the density, with exact exchange held fixed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daskisdf.basis.density import Density
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.progress import Timer
from daskisdf.scf.eigensolver import Davidson
from daskisdf.scf.mixing import Mixer
from daskisdf.scf.occupations import Occupations, OccupationScheme


@dataclass(frozen=True, eq=False)
class Iteration:
    """The eigenfunctions `psi` of `hamiltonian`, and the `density` to try next.

    `energy` is that of Harris and Foulkes, with exact exchange counted twice. `error` estimates how
    far it is from convergence, and `first_error` how far the loop began. All are in Ha. If the
    density is not `mixed`, the minimizer made it: `hamiltonian` then has no potential, and `psi`
    are eigenfunctions only at the end.
    """

    hamiltonian: Hamiltonian
    psi: Wavefunctions
    occupations: Occupations
    density: Density
    energy: float
    error: float
    first_error: float
    mixed: bool = True


def iterate_density(
    hamiltonian: Hamiltonian,
    psi: Wavefunctions,
    density_in: Density,
    eigensolver: Davidson,
    scheme: OccupationScheme,
    mixer: Mixer,
    timer: Timer,
) -> Iterator[Iteration]:
    """Yield each iteration; the caller decides when it has converged."""
    error, first_error, solved = np.inf, 0.0, None
    while True:
        with timer("potential"):
            hamiltonian = hamiltonian.at(density_in)
        with timer("eigensolver"):
            solved = eigensolver.solve(hamiltonian, psi, error, solved)
        with timer("density"):
            occupations = scheme.occupy(solved.psi)
            psi = solved.psi.replace(occupations=occupations.values)
            density_out = psi.density()
            density_mixed = mixer.mix(density_in, density_out)
        error = solved.error + mixer.error(density_in, density_out)
        first_error = first_error or solved.first_error
        band_energy = np.vdot(psi.electrons, psi.eigenvalues)
        energy = float(band_energy + hamiltonian.potential.double_counting + occupations.entropy)
        yield Iteration(hamiltonian, psi, occupations, density_mixed, energy, error, first_error)
        density_in = density_mixed
