"""Functions centred on atoms, in plane waves.

exp(-iG.R) is a product of one factor for each axis, so sums over atoms are matrix products.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from daskisdf.basis.sphere import Sphere
from daskisdf.structure import Structure

_ATOMS_AT_ONCE = 128


class AtomicSum:
    """A sum over atoms of one spherical function for each element, on a real sphere."""

    def __init__(
        self, sphere: Sphere, transforms: Mapping[str, Callable[[np.ndarray], np.ndarray]]
    ) -> None:
        self._sphere = sphere
        self._forms = {
            symbol: transform(sphere.lengths) * sphere.scale / sphere.volume
            for symbol, transform in transforms.items()
        }
        self._lowest = sphere.miller.min(axis=0)
        self._box = tuple(np.ptp(sphere.miller, axis=0) + 1)
        self._index = np.ravel_multi_index(tuple((sphere.miller - self._lowest).T), self._box)

    def at(self, structure: Structure, weights: np.ndarray | None = None) -> np.ndarray:
        """The stored function, with each atom's part times its weight."""
        total = np.zeros(len(self._index), complex)
        for symbol, atoms, (first, second, third) in self._factors(structure):
            if weights is not None:
                third = third * weights[atoms, None]
            planes = (first[:, :, None] * second[:, None, :]).reshape(len(atoms), -1)
            total += self._forms[symbol] * (planes.T @ third).take(self._index)
        return self._sphere.from_complex(total)

    def forces(self, structure: Structure, field: np.ndarray) -> np.ndarray:
        """Minus the gradient of the integral of this sum times a fixed stored `field`."""
        forces = np.zeros((len(structure), 3))
        m1, m2, m3 = self._axes()
        for symbol, atoms, (first, second, third) in self._factors(structure):
            box = np.zeros(self._box, complex)
            box.put(self._index, self._forms[symbol] * self._sphere.as_complex(field).conj())
            plain, weighted = box @ third.T, box @ (third * m3).T
            gradient = [
                np.einsum("ai,aj,ija->a", *factors)
                for factors in (
                    (first * m1, second, plain),
                    (first, second * m2, plain),
                    (first, second, weighted),
                )
            ]
            forces[atoms] = -2 * np.pi * np.imag(gradient).T
        return self._sphere.volume * forces @ np.linalg.inv(structure.cell).T

    def _axes(self) -> list[np.ndarray]:
        return [low + np.arange(size) for low, size in zip(self._lowest, self._box, strict=True)]

    def _factors(self, structure: Structure) -> Iterator[tuple[str, np.ndarray, list[np.ndarray]]]:
        fractional = structure.fractional
        for symbol, indices in structure.species.items():
            for start in range(0, len(indices) if symbol in self._forms else 0, _ATOMS_AT_ONCE):
                atoms = indices[start : start + _ATOMS_AT_ONCE]
                yield symbol, atoms, _axis_factors(fractional[atoms], self._axes())


def centred_on(
    sphere: Sphere, span: slice, forms: np.ndarray, fractional: np.ndarray
) -> np.ndarray:
    """Stored copies of the functions `forms`, given on the waves of `span`, at each position."""
    miller = sphere.miller[sphere.waves(span)]
    lowest = miller.min(axis=0)
    axes = [
        np.arange(low, high + 1) + k
        for low, high, k in zip(lowest, miller.max(axis=0), sphere.kpoint, strict=True)
    ]
    first, second, third = (
        factor.astype(forms.dtype).take(indices, axis=1)
        for factor, indices in zip(
            _axis_factors(fractional, axes), (miller - lowest).T, strict=True
        )
    )
    functions = (first * second * third)[:, None, :] * forms
    return sphere.from_complex(functions.reshape(-1, len(miller)))


def _axis_factors(fractional: np.ndarray, axes: list[np.ndarray]) -> list[np.ndarray]:
    return [
        np.exp(-2j * np.pi * np.outer(coordinates % 1, axis))
        for coordinates, axis in zip(fractional.T, axes, strict=True)
    ]
