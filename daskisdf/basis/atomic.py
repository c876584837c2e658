"""Functions centred on atoms, in plane waves.

exp(-iG.R) is a product of one factor for each axis, so sums over atoms are matrix products.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.structure import Structure

_ATOMS_AT_ONCE = 128
_STEP = 1e-5


def log_slope(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """x f'(x) of a smooth function f, to ten digits."""
    return lambda x: (function(x * (1 + _STEP)) - function(x * (1 - _STEP))) / (2 * _STEP)


class AtomicSum:
    """A sum over atoms of one spherical function per element, given by its Fourier transform."""

    def __init__(
        self, pw: PlaneWaves, transforms: Mapping[str, Callable[[np.ndarray], np.ndarray]]
    ) -> None:
        self._pw, self._transforms = pw, transforms
        self._forms = {
            symbol: transform(pw.lengths) * pw.scale / pw.volume
            for symbol, transform in transforms.items()
        }
        self._lowest = pw.miller.min(axis=0)
        self._box = tuple(np.ptp(pw.miller, axis=0) + 1)
        self._index = np.ravel_multi_index(tuple((pw.miller - self._lowest).T), self._box)

    def at(self, structure: Structure, weights: np.ndarray | None = None) -> np.ndarray:
        """The coefficients of the sum, with each atom's part times its weight."""
        total = np.zeros(len(self._index), complex)
        for symbol, atoms, (first, second, third) in self._factors(structure):
            if weights is not None:
                third = third * weights[atoms, None]
            planes = (first[:, :, None] * second[:, None, :]).reshape(len(atoms), -1)
            total += self._forms[symbol] * (planes.T @ third).take(self._index)
        return self._pw.from_complex(total)

    def integrals(self, structure: Structure, field: np.ndarray) -> np.ndarray:
        """The integral of each atom's function times a `field` of these coefficients."""
        return self._moments(structure, field)[:, 0].real

    def forces(self, structure: Structure, field: np.ndarray) -> np.ndarray:
        """Minus the gradients of the `integrals`, by atom and axis."""
        gradients = 2 * np.pi * self._moments(structure, field)[:, 1:].imag
        return -gradients @ np.linalg.inv(structure.cell).T

    def stress(self, structure: Structure, field: np.ndarray) -> np.ndarray:
        """The stress of the summed `integrals`, for a field that keeps its coefficients."""
        slopes = {symbol: log_slope(each) for symbol, each in self._transforms.items()}
        return -self._pw.directional_sum(AtomicSum(self._pw, slopes).at(structure) * field)

    def _moments(self, structure: Structure, field: np.ndarray) -> np.ndarray:
        """Each atom's sum over waves: plain, then weighted by each Miller index."""
        sums = np.zeros((len(structure), 4), complex)
        m1, m2, m3 = self._axes()
        for symbol, atoms, (first, second, third) in self._factors(structure):
            box = np.zeros(self._box, complex)
            box.put(self._index, self._forms[symbol] * self._pw.as_complex(field).conj())
            plain, weighted = box @ third.T, box @ (third * m3).T
            terms = [(first, second, plain), (first * m1, second, plain)]
            terms += [(first, second * m2, plain), (first, second, weighted)]
            sums[atoms] = np.transpose([np.einsum("ai,aj,ija->a", *each) for each in terms])
        return self._pw.volume * sums

    def _axes(self) -> list[np.ndarray]:
        return [low + np.arange(size) for low, size in zip(self._lowest, self._box, strict=True)]

    def _factors(self, structure: Structure) -> Iterator[tuple[str, np.ndarray, list[np.ndarray]]]:
        fractional = structure.fractional
        for symbol, indices in structure.species.items():
            for start in range(0, len(indices) if symbol in self._forms else 0, _ATOMS_AT_ONCE):
                atoms = indices[start : start + _ATOMS_AT_ONCE]
                yield symbol, atoms, _axis_factors(fractional[atoms], self._axes())


def centred_on(
    pw: PlaneWaves, span: slice, forms: np.ndarray, fractional: np.ndarray
) -> np.ndarray:
    """The coefficients in `span` of the functions `forms`, centred on each fractional position."""
    miller = pw.miller[pw.waves(span)]
    lowest = miller.min(axis=0)
    axes = [
        np.arange(low, high + 1) + k
        for low, high, k in zip(lowest, miller.max(axis=0), pw.kpoint, strict=True)
    ]
    first, second, third = (
        factor.astype(forms.dtype).take(indices, axis=1)
        for factor, indices in zip(
            _axis_factors(fractional, axes), (miller - lowest).T, strict=True
        )
    )
    functions = (first * second * third)[:, None, :] * forms
    return pw.from_complex(functions.reshape(-1, len(miller)))


def _axis_factors(fractional: np.ndarray, axes: list[np.ndarray]) -> list[np.ndarray]:
    return [
        np.exp(-2j * np.pi * np.outer(coordinates % 1, axis))
        for coordinates, axis in zip(fractional.T, axes, strict=True)
    ]
