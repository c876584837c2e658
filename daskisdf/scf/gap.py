"""The gap above the occupied orbitals, from a few empty bands made for the purpose."""

from dataclasses import dataclass

import numpy as np

from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.hamiltonian.operator import Operator, Projection
from daskisdf.parallel.algebra import combine, overlap, with_precision
from daskisdf.parallel.execution import evaluate
from daskisdf.scf.davidson import Goal, diagonalize
from daskisdf.scf.occupations import band_edges

_STREAM = 4


@dataclass(frozen=True)
class GapOptions:
    closed: float = 0.004  # a smaller gap, in Ha, may hide a lower state or stall an SCF
    bands: int = 4  # computed on either side of the gap
    error: float = 1e-3  # of the lowest empty eigenvalue, in Ha
    steps: int = 16
    shift: float = 2.0  # lifts the occupied orbitals out of the way, in Ha


GAP = GapOptions()


def gap_of(psi: Wavefunctions) -> float:
    """The smallest gap of a spin in the eigenvalues of `psi`, in Ha; negative if bands overlap."""
    spins = (np.split(each, psi.basis.spins) for each in (psi.eigenvalues, psi.occupations > 0.5))
    return min(bottom - top for top, bottom in map(band_edges, *spins))


def probe_gap(hamiltonian: Hamiltonian, psi: Wavefunctions, seed: int, pools: int = 2) -> float:
    """The gap of `hamiltonian` between the occupied bands of `psi` and all other states, in Ha.

    It is within each spin, or with one of `pools` between both. An error makes it wider.
    """
    psi = psi.replace(coefficients=evaluate([with_precision(x, True) for x in psi.coefficients]))
    operators = hamiltonian.operators(psi.basis.orbitals, single=True)
    matrices = evaluate(list(map(_between_highest, operators, psi)))
    tops = np.array([-np.inf if m is None else np.linalg.eigvalsh(m)[-1] for m in matrices])
    lifted = [h + _lifting(each) for h, each in zip(operators, psi, strict=True)]
    starts = [each.basis.noise(2 * GAP.bands, (seed, _STREAM), damping=6) for each in psi]
    importances = np.tile(0.1 ** np.arange(GAP.bands), (len(psi), 1))
    found = diagonalize(starts, lifted, importances, Goal(0, GAP.error, 0, GAP.steps))
    shape = (min(pools, psi.basis.spins), -1)
    bottoms = np.array(found.eigenvalues)[:, 0].reshape(shape).min(axis=1)
    return float(np.min(bottoms - tops.reshape(shape).max(axis=1)))


def _between_highest(operator: Operator, orbitals: Orbitals) -> object:
    highest = np.flatnonzero(orbitals.occupations > 0.5)[-GAP.bands :]
    if not highest.size:
        return None
    psi = combine([orbitals.coefficients], np.eye(orbitals.bands)[:, highest], len(highest))
    return overlap(psi, operator.apply(psi))


def _lifting(orbitals: Orbitals) -> Operator:
    depths = orbitals.eigenvalues.max() - orbitals.eigenvalues
    weights = (orbitals.occupations > 0.5) * (depths + GAP.shift)
    return Operator(orbitals.basis, projections=(Projection(orbitals.coefficients, weights),))
