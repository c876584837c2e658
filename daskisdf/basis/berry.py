"""The Berry phase of filled orbitals at a single k-point (Resta, Phys. Rev. Lett. 80, 1800 (1998)).

    sum_n b . r_n = arg det <psi_m| exp(i b.r) |psi_n>

Here b is a reciprocal vector and r_n the centre of a Wannier function. The error falls as b^2.
Multiplying by exp(i b.r) only shifts the coefficients, so no FFT is needed.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from dask.delayed import Delayed

from daskisdf.basis.grid import MILLER_KEY
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions
from daskisdf.parallel.algebra import overlap
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import defer, map_blocks
from daskisdf.parallel.layouts import by_band, by_row

Miller = tuple[int, ...]
Measure = Callable[[np.ndarray], float]


def berry_phases(psi: Wavefunctions, millers: np.ndarray) -> np.ndarray:
    """The sum of b.r over the filled bands, modulo 2 pi, by spin and by b, a row of `millers`."""
    return np.array(evaluate([_measured(each, millers, _phase) for each in psi]))


def least_overlaps(psi: Wavefunctions, millers: np.ndarray) -> np.ndarray:
    """The least singular values of the same matrices. Near zero, the phase means nothing."""
    return np.array(evaluate([_measured(each, millers, _least) for each in psi]))


def _measured(orbitals: Orbitals, millers: np.ndarray, measure: Measure) -> list[Delayed]:
    pw, rows, filled = orbitals.plane_waves, orbitals.coefficients, orbitals.occupations > 0.5
    bands = by_band(rows)
    # Real orbitals stay real if the cosine and the sine are taken apart.
    kernels = (_times_cosine, _times_sine) if pw.real else (_times_wave,)

    def matrices(b: Miller) -> list[Delayed]:
        products = (map_blocks("berry-shift", kernel, bands, pw, b) for kernel in kernels)
        return [overlap(rows, by_row(each, rows.chunks[1])) for each in products]

    vectors = map(tuple, millers.tolist())
    return [defer("berry-phase", _of_filled, measure, filled, *matrices(b)) for b in vectors]


def _of_filled(
    measure: Measure, filled: np.ndarray, matrix: np.ndarray, imaginary: np.ndarray | float = 0.0
) -> float:
    return measure((matrix + 1j * imaginary)[filled][:, filled])


def _phase(matrix: np.ndarray) -> float:
    return float(np.angle(np.linalg.slogdet(matrix).sign))


def _least(matrix: np.ndarray) -> float:
    return float(np.linalg.svdvals(matrix).min(initial=1))


def _times_cosine(block: np.ndarray, pw: PlaneWaves, b: Miller) -> np.ndarray:
    return pw.from_complex((_times_wave(block, pw, b) + _times_wave(block, pw, b, -1)) / 2)


def _times_sine(block: np.ndarray, pw: PlaneWaves, b: Miller) -> np.ndarray:
    return pw.from_complex((_times_wave(block, pw, b) - _times_wave(block, pw, b, -1)) / 2j)


def _times_wave(block: np.ndarray, pw: PlaneWaves, b: Miller, sign: int = 1) -> np.ndarray:
    """Functions times exp(i sign b.r), as one complex number per wave, with its `scale`."""
    sources, signs, factors = _shift(pw, b, sign)
    shifted = pw.as_complex(np.ascontiguousarray(block))[:, sources]
    shifted.imag *= signs
    shifted *= factors
    return shifted


@lru_cache(maxsize=12)
def _shift(pw: PlaneWaves, b: Miller, sign: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each wave G: where G - sign b is kept, -1 if as its conjugate, and the change of scale.

    That factor is zero beyond the cutoff.
    """
    keys, wanted = pw.miller @ MILLER_KEY, (pw.miller - sign * np.array(b)) @ MILLER_KEY
    signs = np.where(pw.real & ~np.isin(wanted, keys), -1, 1)
    order = keys.argsort()
    sources = order[np.searchsorted(keys, signs * wanted, sorter=order) % len(keys)]
    return sources, signs, (keys[sources] == signs * wanted) * pw.scale / pw.scale[sources]
