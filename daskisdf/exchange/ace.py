"""The adaptively compressed exchange operator, ACE (Lin, JCTC 12, 2242)."""

from operator import getitem

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.hamiltonian.operator import Operator, Projection
from daskisdf.parallel.algebra import add_combination, combine, overlap, with_precision
from daskisdf.parallel.execution import Steps, with_all_cores
from daskisdf.parallel.graph import Kernel, defer
from daskisdf.parallel.kernels import inverse_cholesky, is_single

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
    coefficients, shift = _solved(orbitals, k_psi, _coefficients, lowering)
    vectors = combine([k_psi, orbitals.coefficients], coefficients, orbitals.bands)
    vectors, shift = yield vectors, shift
    return Operator(
        orbitals.basis, shift, projections=(Projection(vectors, -np.ones(len(vectors))),)
    )


def linear_operator(orbitals: Orbitals, k_psi: da.Array, scissor: float) -> Steps[Operator]:
    """The operator (K - s)|psi><psi| + s, which takes the orbitals to `k_psi`.

    The constant s is `scissor` Ha above K of the highest bands. ACE has a negative part among the
    other states, which binds false ones if K is not definite; this has none. It lacks the adjoint
    that takes those states back to the orbitals, which is of second order in a gradient.
    """
    coefficients, shift = _solved(orbitals, k_psi, _linear_coefficients, scissor)
    vectors, shift = yield add_combination(k_psi, orbitals.coefficients, coefficients), shift
    projection = Projection(vectors, np.ones(len(vectors)), orbitals.coefficients)
    return Operator(orbitals.basis, shift, projections=(projection,))


def linear_trace(operator: Operator, psi: da.Array) -> Delayed:
    """sum_n <psi_n|K|psi_n> in Ha, from a `linear_operator` and its adjoint part."""
    (projection,), single = operator.projections, is_single(psi.dtype)
    y, old = (with_precision(x, single) for x in (projection.vectors, projection.duals))  # type: ignore[arg-type]
    matrices = (overlap(*each) for each in ((old, psi), (y, psi), (old, y)))
    return defer("energy", with_all_cores, len(psi), _linear_trace, *matrices, operator.diagonal)


def _linear_trace(inside: np.ndarray, y: np.ndarray, matrix: np.ndarray, shift: float) -> float:
    return float(np.vdot(inside, 2 * y - matrix @ inside).real + shift * len(matrix))


def _solved(orbitals: Orbitals, k_psi: da.Array, kernel: Kernel, option: float) -> list[Delayed]:
    """The coefficients, in the precision of `k_psi` since every worker is sent them; the shift."""
    arguments = (overlap(orbitals.coefficients, k_psi), orbitals.occupations, option, k_psi.dtype)
    found = defer("ace", with_all_cores, orbitals.bands, kernel, *arguments)
    return [defer("ace", getitem, found, index) for index in range(2)]


def _linear_coefficients(
    matrix: np.ndarray, occupations: np.ndarray, scissor: float, dtype: np.dtype
) -> tuple[np.ndarray, float]:
    hermitian, identity = symmetrised(matrix, occupations), np.eye(len(matrix))
    shift = hermitian.diagonal()[-1 - len(matrix) // 8 :].real.mean() + scissor
    return (hermitian - matrix - shift * identity).astype(dtype), shift


def _coefficients(
    matrix: np.ndarray, occupations: np.ndarray, lowering: float, dtype: np.dtype
) -> tuple[np.ndarray, float]:
    hermitian = symmetrised(matrix, occupations)
    weakest = np.linalg.eigvalsh(hermitian)[-1]
    shift = _MARGIN + (lowering if weakest < 0 else 2) * weakest
    identity = np.eye(len(matrix))
    inverse = inverse_cholesky(shift * identity - hermitian)
    # The orbitals' share also takes out the part of a fitted K that is not Hermitian.
    share = (hermitian - matrix - shift * identity) @ inverse
    return np.vstack([inverse, share], dtype=dtype), shift
