"""The adaptively compressed exchange operator, ACE (Lin, JCTC 12, 2242)."""

from operator import getitem

import dask.array as da
import numpy as np

from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.hamiltonian.operator import Operator, Projection
from daskisdf.parallel.algebra import combine, overlap
from daskisdf.parallel.execution import Steps, with_all_cores
from daskisdf.parallel.graph import Kernel, defer
from daskisdf.parallel.kernels import inverse_cholesky

# How far below zero the ACE matrix is kept, in Ha.
_MARGIN = 1e-3
# The two factors of a linear operator are scaled by this to a like size, for less rounding.
_BALANCE = 0.2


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
    return _low_rank(orbitals, k_psi, _coefficients, lowering, -np.ones(orbitals.bands))


def linear_operator(orbitals: Orbitals, k_psi: da.Array, scissor: float) -> Steps[Operator]:
    """An operator that is linear in `k_psi` and takes the orbitals to it, of twice ACE's rank.

    Between the states outside the orbitals it is a constant, `scissor` Ha above its value for the
    highest bands. ACE has a negative part there, which binds false states if K is not definite.
    """
    weights = np.repeat([0.5, -0.5], orbitals.bands)
    return _low_rank(orbitals, k_psi, _linear_coefficients, scissor, weights)


def _low_rank(
    orbitals: Orbitals, k_psi: da.Array, kernel: Kernel, option: float, weights: np.ndarray
) -> Steps[Operator]:
    arguments = (overlap(orbitals.coefficients, k_psi), orbitals.occupations, option)
    found = defer("ace", with_all_cores, orbitals.bands, kernel, *arguments)
    coefficients, lazy_shift = (defer("ace", getitem, found, index) for index in range(2))
    vectors = combine([k_psi, orbitals.coefficients], coefficients, len(weights))
    vectors, shift = yield vectors, lazy_shift
    return Operator(orbitals.basis, shift, projections=(Projection(vectors, weights),))


def _linear_coefficients(
    matrix: np.ndarray, occupations: np.ndarray, scissor: float
) -> tuple[np.ndarray, float]:
    """|y><psi| + |psi><y| as the difference of the projections on y + psi and y - psi."""
    hermitian, identity = symmetrised(matrix, occupations), np.eye(len(matrix))
    shift = hermitian.diagonal()[-1 - len(matrix) // 8 :].real.mean() + scissor
    y = np.vstack([identity, (hermitian - shift * identity) / 2 - matrix]) / _BALANCE
    psi = np.vstack([0 * identity, _BALANCE * identity])
    return np.hstack([y + psi, y - psi]), shift


def _coefficients(
    matrix: np.ndarray, occupations: np.ndarray, lowering: float
) -> tuple[np.ndarray, float]:
    hermitian = symmetrised(matrix, occupations)
    weakest = np.linalg.eigvalsh(hermitian)[-1]
    shift = _MARGIN + (lowering if weakest < 0 else 2) * weakest
    identity = np.eye(len(matrix))
    inverse = inverse_cholesky(shift * identity - hermitian)
    # The orbitals' share also takes out the part of a fitted K that is not Hermitian.
    return np.vstack([inverse, (hermitian - matrix - shift * identity) @ inverse]), shift
