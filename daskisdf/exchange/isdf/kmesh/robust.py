"""The matrix of a fitted K between the orbitals, with an error of second order in the residuals.

With M the matrix that has one pair density fitted and W the one that has both, M + M^H - W lacks
only the residuals' own interaction (Dunlap's robust fit). On a mesh even the trace of M is not as
good: the residuals are orthogonal to the fit only in the sum over q, and each q has its own kernel.
"""

import numpy as np

from daskisdf.parallel.kernels import matched, widened

_ROWS = 128


def projected(fields: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The complex `fields` times each of the real `vectors`, summed over the points of a block."""
    sums = np.empty((len(fields), len(vectors)), fields.dtype)
    for start in range(0, len(fields), _ROWS):
        some, rows = fields[start : start + _ROWS], sums[start : start + _ROWS]
        rows.real, rows.imag = np.split(np.concatenate([some.real, some.imag]) @ vectors.T, 2)
    return sums


def matrices(values: np.ndarray, k_psi: np.ndarray, kpoints: int) -> np.ndarray:
    """sum_r conj(values_i) applied_j at each k-point."""
    values, k_psi = (each.reshape(kpoints, -1, each.shape[1]) for each in (values, k_psi))
    return widened(values.conj() @ k_psi.swapaxes(1, 2))


def corrected(
    k_psi: np.ndarray, values: np.ndarray, once: np.ndarray, twice: np.ndarray, points: int
) -> np.ndarray:
    """`k_psi` plus the orbitals times M^H - W, given as sums over all the `points`."""
    change = matched((once.conj() - twice.swapaxes(1, 2)) / points, values)
    return k_psi + (change @ values.reshape(*change.shape[:2], -1)).reshape(k_psi.shape)
