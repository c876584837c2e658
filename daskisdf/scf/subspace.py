"""The arithmetic of the eigensolver: Rayleigh-Ritz in a growing subspace, and residuals.

Every array may have a first axis over k-points. A function that is zero then stands for none.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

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

    @property
    def is_independent(self) -> bool:
        """Whether no function was lost in rounding."""
        return bool(np.count_nonzero(self.norms) == self.frame.any(axis=-2).sum())

    @classmethod
    def of_eigenfunctions(cls, eigenvalues: np.ndarray) -> "Subspace":
        ones = np.ones_like(eigenvalues)
        identity, hamiltonian = _diagonal(ones), _diagonal(eigenvalues)
        return cls(ones, identity, hamiltonian, eigenvalues, identity)


def projections(sets: list[np.ndarray], h_psi: list[np.ndarray]) -> np.ndarray:
    """<sets|new> and <H sets|new>, stacked; the last set is the new one."""
    new = sets[-1]
    sides = [[kernels.overlap(new, each) for each in side] for side in (sets, h_psi)]
    return _adjoint(np.array([np.concatenate(side, axis=-1) for side in sides]))


def extend(old: Subspace | np.ndarray, projected: np.ndarray, bands: int, single: bool) -> Subspace:
    """Add functions, given their `projections`, to a subspace or to eigenfunctions."""
    old = old if isinstance(old, Subspace) else Subspace.of_eigenfunctions(old)
    known, limit = old.norms.shape[-1], _MOST_CANCELLATION[single]
    overlap, coupling = _adjoint(old.frame) @ projected[..., :known, :]
    gram, own = projected[..., known:, :]
    # A start's H psi may be kept from a call that converged its higher bands less. Their error
    # would turn the lower bands, so each element comes from H times the lower of its two.
    own = own if known else np.triu(own) + np.triu(own, 1)
    gram, own = ((each + _adjoint(each)) / 2 for each in (gram, own))
    # The new functions less their part in the old subspace, without those lost in rounding.
    norms = np.concatenate([old.norms, np.linalg.diagonal(gram).real], axis=-1)
    rest = _orthonormalizing(gram - _adjoint(overlap) @ overlap, norms[..., known:], 1 / limit)
    columns = np.concatenate([-old.frame @ (overlap @ rest), rest], axis=-2)
    sizes = norms[..., None, :] @ kernels.squared_modulus(columns)
    sound = (sizes > 0) & (sizes < limit)
    kept = sound.reshape(-1, sound.shape[-1]).any(axis=0)
    rest, columns = ((each * sound)[..., kept] for each in (rest, columns))
    overlap, coupling, own = overlap @ rest, coupling @ rest, _adjoint(rest) @ own @ rest
    between = coupling - old.hamiltonian @ overlap
    own = own - _adjoint(overlap) @ between - _adjoint(coupling) @ overlap
    hamiltonian = np.block([[old.hamiltonian, between], [_adjoint(between), own]])
    below = np.zeros((*rest.shape[:-1], old.frame.shape[-1]))
    frame = np.concatenate([np.concatenate([old.frame, below], axis=-2), columns], axis=-1)
    eigenvalues, vectors = _eigenpairs(hamiltonian, (frame == 0).all(axis=-2), single)
    lowest = eigenvalues[..., :bands].astype(float), frame @ vectors[..., :bands]
    return Subspace(norms, frame, hamiltonian, *lowest)


def residuals(psi: np.ndarray, h_psi: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    residual = psi * kernels.matched(-eigenvalues, psi)[..., None]
    residual += h_psi
    return residual


def eigenvalue_errors(residual: np.ndarray, kinetic: np.ndarray) -> np.ndarray:
    """About how far each eigenvalue would fall, in Ha, if its residual were removed."""
    return kernels.weighted_norms(residual, 1 / (kinetic + _EXCITATION))


def precondition(
    residual: np.ndarray, active: np.ndarray, kinetic: np.ndarray, band_kinetic: np.ndarray
) -> np.ndarray:
    """The `active` residuals over about H - eigenvalue, for fast waves their kinetic energy."""
    order = np.argsort(~active, kind="stable")[..., : active.sum(axis=-1).max()]
    rows = (*np.indices(order.shape, sparse=True)[:-1], order)
    scale = np.where(active[rows], np.maximum(band_kinetic[rows], _SLOWEST), np.inf)
    squares = (kernels.matched(x**2, residual) for x in (kinetic[..., None, :], scale[..., None]))
    return residual[rows] * (1 / np.sqrt(np.add(*squares)))


def _orthonormalizing(gram: np.ndarray, norms: np.ndarray, least: float) -> np.ndarray:
    """Its columns are zero for the combinations with less than `least` of their parts' norms."""
    scale = 1 / np.sqrt(np.where(norms > 0, norms, np.inf))[..., None]
    values, vectors = np.linalg.eigh(scale * gram * scale.mT)
    return scale * vectors / np.sqrt(np.where(values > least, values, np.inf))[..., None, :]


def _eigenpairs(matrix: np.ndarray, absent: Any, single: bool) -> tuple[np.ndarray, ...]:
    """In ascending order, with the `absent` functions last."""
    if matrix.ndim > 2:
        return np.linalg.eigh(matrix + _diagonal(absent * (1 + abs(matrix).sum(axis=-1).max())))
    import scipy.linalg  # NumPy has no single precision

    working = matrix.astype(kernels.precision_like(matrix.dtype, single))
    return scipy.linalg.eigh(working, driver="evd", overwrite_a=True)


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().mT


def _diagonal(values: np.ndarray) -> np.ndarray:
    return values[..., None] * np.eye(values.shape[-1])
