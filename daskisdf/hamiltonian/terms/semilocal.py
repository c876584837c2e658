"""Semilocal exchange and correlation, E = integral e(n + n_core, grad(n + n_core)) dr.

n_core is the nonlinear core correction. Gradients are taken by FFT.
"""

import numpy as np

from daskisdf import functionals
from daskisdf.basis.atomic import AtomicSum
from daskisdf.basis.basis import Basis
from daskisdf.basis.density import Density
from daskisdf.functionals import Functional, Part
from daskisdf.hamiltonian.terms.term import DensityTerm
from daskisdf.parallel.execution import evaluate, share
from daskisdf.parallel.graph import defer
from daskisdf.parallel.layouts import spans, split
from daskisdf.structure import Structure

# A grid point costs about as much here as this many elements do in a pass over orbitals.
_POINT_COST = 8


class Semilocal(DensityTerm):
    name = "semilocal"

    def __init__(
        self,
        basis: Basis,
        functional: Functional,
        structure: Structure,
        cores: AtomicSum | None,
    ) -> None:
        self._pw, self._symmetry = basis.density, basis.mesh.symmetry
        self._functional = functional
        self._structure = structure
        self._cores = cores
        self._core = cores.at(structure) / basis.spins if cores else 0.0
        points = self._pw.points
        self._spans = spans(split(points, basis.layout.parts(_POINT_COST * points)))
        # The value, then the three components of the gradient.
        derivatives = np.vstack([np.ones(len(self._pw.vectors)), 1j * self._pw.vectors.T])
        self._derivatives = derivatives[: 4 if functional.needs_gradient else 1]

    def energy_and_potential(self, density: Density) -> tuple[float, np.ndarray]:
        energy, _, responses = self._on_grid(density)
        return energy, self._potential(responses)

    def forces(self, density: Density) -> np.ndarray | float:
        if self._cores is None:
            return 0.0
        _, potential = self.energy_and_potential(density)
        return self._cores.forces(self._structure, potential.mean(axis=0))

    def stress(self, density: Density) -> np.ndarray:
        energy, fields, responses = self._on_grid(density)
        means = (responses @ fields.mT).sum(axis=0) / self._pw.points
        stress = (energy / self._pw.volume - means.trace()) * np.eye(3)
        if self._functional.needs_gradient:
            stress -= means[1:, 1:]
        if self._cores:
            stress += self._cores.stress(self._structure, self._potential(responses).mean(axis=0))
        return stress

    def _on_grid(self, density: Density) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, each spin's density and gradient, and the energy's derivatives by those."""
        pw, spins = self._pw, len(density.coefficients)
        waves = pw.as_complex(density.coefficients + self._core)[:, None] * self._derivatives
        fields = pw.to_grid(pw.from_complex(waves).reshape(-1, pw.size))
        fields = fields.reshape(spins, -1, pw.points)
        parts, kernel = self._functional.parts, _with_ripples if self._cores else _at_points
        pieces = evaluate(
            [
                defer("semilocal", kernel, share("density", fields[..., span]), parts)
                for span in self._spans
            ]
        )
        energy = sum(energy for energy, _ in pieces) * pw.volume / pw.points
        return energy, fields, np.concatenate([response for _, response in pieces], axis=-1)

    def _potential(self, responses: np.ndarray) -> np.ndarray:
        pw = self._pw
        waves = pw.as_complex(pw.from_grid(responses.reshape(-1, pw.points)))
        terms = waves.reshape(-1, *self._derivatives.shape) * self._derivatives.conj()
        # The grid need not have the crystal's symmetry.
        return self._symmetry.of_fields(pw, pw.from_complex(terms.sum(axis=1)))


def _with_ripples(fields: np.ndarray, parts: tuple[Part, ...]) -> tuple[float, np.ndarray]:
    """`_at_points`, continued to negative densities as in pw.x: e(n) = -e(-n).

    The cutoff leaves a core density with ripples of both signs all through a vacuum. Their energies
    then cancel, where those of the crests alone would grow with the box.
    """
    negative = fields[:, 0].sum(axis=0) < 0
    if not negative.any():
        return _at_points(fields, parts)
    response, mirrored = np.empty_like(fields), -fields[..., negative]
    energy, response[..., ~negative] = _at_points(fields[..., ~negative], parts)
    if len(fields) == 2:  # with spin pw.x keeps the local part alone, and that unscreened
        mirrored[:, 1:], parts = 0, tuple(part for part in parts if not part.omega)
    troughs, response[..., negative] = _at_points(mirrored, parts)
    return energy - troughs, response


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
