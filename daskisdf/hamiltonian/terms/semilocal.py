"""The semilocal part of exchange and correlation, with the nonlinear core correction."""

import numpy as np

from daskisdf import functionals
from daskisdf.basis import fourier
from daskisdf.basis.atomic import AtomicSum
from daskisdf.basis.state import Basis
from daskisdf.functionals import Functional, Part
from daskisdf.hamiltonian.terms.term import DensityTerm
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import defer
from daskisdf.parallel.layouts import spans, split
from daskisdf.structure import Structure

# A grid point costs about as much here as this many elements do in a pass over orbitals.
_POINT_COST = 8


class Semilocal(DensityTerm):
    """Gradients are taken by FFT."""

    name = "semilocal"

    def __init__(
        self,
        basis: Basis,
        functional: Functional,
        structure: Structure,
        cores: AtomicSum | None,
    ) -> None:
        self._sphere = basis.density
        self._functional = functional
        self._structure = structure
        self._cores = cores
        self._core = cores.at(structure) / basis.spins if cores else 0.0
        points = self._sphere.points
        self._spans = spans(split(points, basis.layout.parts(_POINT_COST * points)))
        # The value, then the three components of the gradient.
        derivatives = np.vstack([np.ones(len(self._sphere.vectors)), 1j * self._sphere.vectors.T])
        self._derivatives = derivatives[: 4 if functional.needs_gradient else 1]

    def energy_and_potential(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        sphere, spins = self._sphere, len(density)
        stored = sphere.as_complex(density + self._core)[:, None] * self._derivatives
        fields = fourier.to_grid(sphere.from_complex(stored).reshape(-1, sphere.size), sphere)
        fields = fields.reshape(spins, -1, sphere.points)
        parts = self._functional.parts
        pieces = evaluate(
            [
                defer("semilocal", _at_points, share("density", fields[..., span]), parts)
                for span in self._spans
            ]
        )
        energy = sum(energy for energy, _ in pieces) * sphere.volume / sphere.points
        responses = np.concatenate([response for _, response in pieces], axis=-1)
        stored = sphere.as_complex(fourier.to_sphere(responses.reshape(-1, sphere.points), sphere))
        potential = (
            stored.reshape(spins, *self._derivatives.shape) * self._derivatives.conj()
        ).sum(1)
        return energy, sphere.from_complex(potential)

    def forces(self, density: np.ndarray) -> np.ndarray | float:
        if self._cores is None:
            return 0.0
        _, potential = self.energy_and_potential(density)
        return self._cores.forces(self._structure, potential.mean(axis=0))


def _at_points(fields: np.ndarray, parts: tuple[Part, ...]) -> tuple[float, np.ndarray]:
    """The summed energy density, and its derivative by each spin's density and gradient."""
    density, gradient = np.ascontiguousarray(fields[:, 0]), fields[:, 1:]
    couples = [(0, 0)] if len(fields) == 1 else [(0, 0), (0, 1), (1, 1)]
    sigma = None
    if gradient.size:
        sigma = np.array([np.einsum("xr,xr->r", gradient[a], gradient[b]) for a, b in couples])
    energy, by_density, by_sigma = functionals.evaluate(parts, density, sigma, tabulated=True)
    response = np.zeros_like(fields)
    response[:, 0] = by_density
    if by_sigma is not None:
        for (a, b), derivative in zip(couples, by_sigma, strict=True):
            response[a, 1:] += derivative * gradient[b]
            response[b, 1:] += derivative * gradient[a]
    return float(energy.sum()), response
