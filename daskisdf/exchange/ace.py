"""The adaptively compressed exchange operator, ACE (Lin, JCTC 12, 2242)."""

from operator import getitem

import dask.array as da
import numpy as np
import scipy.linalg

from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.hamiltonian.operator import Operator, Projection
from daskisdf.parallel.algebra import combine, overlap
from daskisdf.parallel.execution import Steps, with_all_cores
from daskisdf.parallel.graph import defer

# How far below zero the ACE matrix is kept, in Ha.
_MARGIN = 1e-3


def symmetrised(matrix: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    """<psi|K|psi> made Hermitian. A fit is best for occupied bands, so their columns count most."""
    trust = abs(occupations) + 1e-3
    weighted = matrix * trust
    return (weighted + weighted.conj().T) / np.add.outer(trust, trust)


def ace_operator(orbitals: Orbitals, k_psi: da.Array, lowering: float = 0.0) -> Steps[Operator]:
    """The operator of low rank, plus a constant, that takes the orbitals to `k_psi`.

    It is ACE(K - s) + s. With s above every eigenvalue of K among the orbitals, it exists even if
    <psi|K|psi> is singular, or is not quite definite because K was fitted. Plain ACE leaves the
    states outside the orbitals without any exchange; `lowering` gives them that part of the
    orbitals' weakest exchange, which brings each inner SCF closer to the end.
    """
    arguments = (overlap(orbitals.coefficients, k_psi), orbitals.occupations, lowering)
    found = defer("ace", with_all_cores, orbitals.bands, _coefficients, *arguments)
    coefficients, lazy_shift = (defer("ace", getitem, found, index) for index in range(2))
    vectors = combine([k_psi, orbitals.coefficients], coefficients, orbitals.bands)
    vectors, shift = yield vectors, lazy_shift
    projection = Projection(vectors, -np.ones(orbitals.bands))
    return Operator(orbitals.basis, shift, projections=(projection,))


def _coefficients(
    matrix: np.ndarray, occupations: np.ndarray, lowering: float
) -> tuple[np.ndarray, float]:
    hermitian = symmetrised(matrix, occupations)
    weakest = scipy.linalg.eigvalsh(hermitian)[-1]
    shift = _MARGIN + (lowering if weakest < 0 else 2) * weakest
    identity = np.eye(len(matrix))
    factor = scipy.linalg.cholesky(shift * identity - hermitian)
    inverse = scipy.linalg.solve_triangular(factor, identity)
    # The orbitals' share also takes out the part of a fitted K that is not Hermitian.
    return np.vstack([inverse, (hermitian - matrix - shift * identity) @ inverse]), shift
