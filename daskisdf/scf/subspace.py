"""The arithmetic of the eigensolver: Rayleigh-Ritz in a growing subspace, and residuals."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from daskisdf.parallel import kernels

# Added to the kinetic energy to guess an excitation energy, in Ha.
_EXCITATION = 0.3
# Waves slower than this, in Ha, are preconditioned alike. Else a nearly constant band would get
# a correction that is mostly itself, and lose it in rounding.
_SLOWEST = 0.5
# A unit vector may be the sum of parts with this squared norm, in single and in double precision.
# With more, rounding makes up directions, whose eigenvalues can lie far below the true ones.
_MOST_CANCELLATION = {True: 3e3, False: 1e9}


@dataclass(frozen=True, eq=False)
class Subspace:
    """`frame` turns the functions so far into an orthonormal set, in which H is `hamiltonian`.

    `vectors` are the coefficients of the lowest eigenfunctions in the functions themselves,
    and `norms` are the squared norms of those.
    """

    norms: np.ndarray
    frame: np.ndarray
    hamiltonian: np.ndarray
    eigenvalues: np.ndarray
    vectors: np.ndarray

    def __sizeof__(self) -> int:
        # Dask weighs this when it places tasks.
        return self.frame.nbytes + self.hamiltonian.nbytes + self.vectors.nbytes

    @classmethod
    def of_eigenfunctions(cls, eigenvalues: np.ndarray) -> "Subspace":
        identity = np.eye(len(eigenvalues))
        return cls(np.ones(len(eigenvalues)), identity, np.diag(eigenvalues), eigenvalues, identity)


def projections(sets: list[np.ndarray], h_psi: list[np.ndarray]) -> np.ndarray:
    """<sets|new> and <H sets|new>, stacked; the last set is the new one."""
    return np.array(
        [np.concatenate([kernels.overlap(x, sets[-1]) for x in side]) for side in (sets, h_psi)]
    )


def extend(old: Subspace | np.ndarray, projected: np.ndarray, bands: int, single: bool) -> Subspace:
    """Add functions, given their `projections`, to a subspace or to eigenfunctions."""
    old = old if isinstance(old, Subspace) else Subspace.of_eigenfunctions(old)
    known = len(old.frame)
    overlap, coupling = old.frame.conj().T @ projected[:, :known]
    gram, own = (kernels.hermitian_part(matrix) for matrix in projected[:, known:])
    # The new functions less their part in the old subspace, without those lost in rounding.
    norms, limit = np.concatenate([old.norms, gram.diagonal().real]), _MOST_CANCELLATION[single]
    rest = _orthonormalizing(gram - overlap.conj().T @ overlap, norms[known:], 1 / limit)
    overlap = overlap @ rest
    columns = np.vstack([-old.frame @ overlap, rest])
    sound = norms @ kernels.squared_modulus(columns) < limit
    rest, overlap, columns = rest[:, sound], overlap[:, sound], columns[:, sound]
    coupling, own = coupling @ rest, rest.conj().T @ own @ rest
    between = coupling - old.hamiltonian @ overlap
    own = own - overlap.conj().T @ between - coupling.conj().T @ overlap
    hamiltonian = np.block([[old.hamiltonian, between], [between.conj().T, own]])
    frame = np.hstack([np.pad(old.frame, ((0, len(rest)), (0, 0))), columns])
    working = hamiltonian.astype(kernels.precision_like(hamiltonian.dtype, single))
    eigenvalues, vectors = scipy.linalg.eigh(working, driver="evd", overwrite_a=True)
    lowest = eigenvalues[:bands].astype(float), frame @ vectors[:, :bands]
    return Subspace(norms, frame, hamiltonian, *lowest)


def _orthonormalizing(gram: np.ndarray, norms: np.ndarray, least: float) -> np.ndarray:
    scale = np.divide(1, np.sqrt(norms), out=np.zeros_like(norms), where=norms > 0)
    scaled = scale[:, None] * gram * scale
    pivoted, invert = scipy.linalg.get_lapack_funcs(("pstrf", "trtri"), (scaled,))
    result = np.zeros((len(gram), 0), gram.dtype)
    if scaled.diagonal().real.max() > least:
        factor, order, rank, _ = pivoted(scaled, tol=least)
        result = np.zeros((len(gram), rank), gram.dtype)
        result[order[:rank] - 1] = invert(np.triu(factor[:rank, :rank]))[0]
    return scale[:, None] * result


def residuals(psi: np.ndarray, h_psi: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    residual = psi * kernels.matched(-eigenvalues, psi)[:, None]
    residual += h_psi
    return residual


def eigenvalue_errors(residual: np.ndarray, kinetic: np.ndarray) -> np.ndarray:
    """About how far each eigenvalue would fall, in Ha, if its residual were removed."""
    return kernels.weighted_norms(residual, 1 / (kinetic + _EXCITATION))


def precondition(
    residual: np.ndarray, active: np.ndarray, kinetic: np.ndarray, band_kinetic: np.ndarray
) -> np.ndarray:
    """The `active` residuals over about H - eigenvalue, for fast waves their kinetic energy."""
    scale = kernels.matched(np.maximum(band_kinetic[active], _SLOWEST), residual)[:, None]
    return residual[active] / np.hypot(kernels.matched(kinetic, residual), scale)
