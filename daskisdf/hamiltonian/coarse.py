"""A model of H on a coarse grid, with V[n] = V[n0] + V_Hartree[n - n0] + V_x[n] - V_x[n0].

V[n0] is the true potential of a reference density without its short waves, and V_x is Slater's
exchange. The model responds to the orbitals about as the Hamiltonian does, at a fraction of the
cost. Its defect (H - H_model) psi joins exact exchange in the outer loop, so nothing of it
stays in a result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from ducc0.fft import c2c

from daskisdf.basis.basis import Basis
from daskisdf.basis.density import Density
from daskisdf.basis.grid import Shape, fast_grid, highest_cutoff
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.hamiltonian import Hamiltonian, Potential, local_operators
from daskisdf.hamiltonian.operator import Operator
from daskisdf.hamiltonian.terms.hartree import coulomb
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import add, map_blocks
from daskisdf.parallel.kernels import precision_like
from daskisdf.parallel.layouts import by_band, by_row


@dataclass(frozen=True)
class CoarseOptions:
    # The cutoff of the model's density and potential over that of the orbitals lies within these,
    # and leaves out no more than `tail` of sum_G |V(G) n(G)|, in Ha per electron.
    cutoffs: tuple[float, float] = (1.25, 1.8)
    tail: float = 1e-3
    slater: float = 1.2  # the factor on V_x, which stands in for correlation and the gradient


COARSE = CoarseOptions()


@dataclass(frozen=True, eq=False)
class CoarsePotential:
    """The model's potential of some orbitals, per spin on the coarse grid.

    `energy` is that of the terms of the density, and `integral` of the density times the
    potential, in Ha. `density` has the short waves of the reference.
    """

    values: np.ndarray
    energy: float
    integral: float
    density: Density


class CoarseModel:
    """The model around the potential that `hamiltonian` is at."""

    def __init__(self, hamiltonian: Hamiltonian, basis: Basis) -> None:
        fine, pw = basis.density, _coarse_waves(hamiltonian.potential, basis)
        self._pw, self._symmetry, shape = pw, basis.mesh.symmetry, pw.shape
        self._bases = [x.on_grid(shape) for x in basis.orbitals]
        self._hamiltonian, potential = hamiltonian, hamiltonian.potential
        self._long = fine.among(pw)
        values = _sampled(potential.density, shape)
        self._reference = pw.from_grid(values)
        self._offset = pw.to_grid(
            np.compress(self._long, potential.coefficients, axis=1)
        ) - _slater(values)
        self._constant = 0.0
        self.at_reference = self._potential(values)
        self._constant = sum(potential.energies.values()) - self.at_reference.energy

    def potential(self, psi: Wavefunctions) -> CoarsePotential:
        return self._potential(psi.density_on_grid(self._pw.shape))

    def operators(
        self, potential: CoarsePotential, single: bool, ace: Sequence[Operator] = ()
    ) -> list[Operator]:
        """The model of H for each spin and k-point."""
        local = local_operators(_rounded(potential.values, single), self._bases)
        return self._hamiltonian.with_exchange(ace).added_to(local, single)

    def defect(
        self, hamiltonian: Hamiltonian, psi: Wavefunctions, k_psi: Sequence[da.Array]
    ) -> tuple[list[da.Array], float]:
        """(H - H_model) psi with any exact exchange `k_psi`, and E - E_model without it, in Ha."""
        banded = psi.replace(coefficients=evaluate(list(map(by_band, psi.coefficients))))
        true, model = hamiltonian.at(banded.density()).potential, self.potential(banded)
        on_grid = true.density.plane_waves.to_grid(true.coefficients)
        both = (
            local_operators(_rounded(on_grid, psi.single), psi.basis.orbitals),
            local_operators(_rounded(-model.values, psi.single), self._bases),
        )
        sums = list(map(_summed_products, banded.coefficients, *both))
        if k_psi:
            sums = [map_blocks("defect", add, *each) for each in zip(sums, k_psi, strict=True)]
        return evaluate(sums), sum(true.energies.values()) - model.energy

    def _potential(self, density: np.ndarray) -> CoarsePotential:
        pw, reference = self._pw, self._hamiltonian.potential.density
        density = self._symmetrised(density)
        change = pw.from_grid(density) - self._reference
        hartree = coulomb(pw) * change.sum(axis=0)
        exchange, voxel = _slater(density), pw.volume / pw.points
        values = self._symmetrised(self._offset + exchange + pw.to_grid(hartree[None]))
        energy = voxel * np.vdot(self._offset + 0.75 * exchange, density)
        energy += pw.volume / 2 * hartree @ change.sum(axis=0) + self._constant
        coefficients = reference.coefficients.copy()
        coefficients[:, self._long] += change
        integral = float(voxel * np.vdot(values, density))
        return CoarsePotential(
            values, float(energy), integral, replace(reference, coefficients=coefficients)
        )

    def _symmetrised(self, values: np.ndarray) -> np.ndarray:
        pw, symmetry = self._pw, self._symmetry
        return (
            pw.to_grid(symmetry.of_fields(pw, pw.from_grid(values)))
            if len(symmetry) > 1
            else values
        )


def _rounded(potential: np.ndarray, single: bool) -> np.ndarray:
    """In the precision in which it is used, since every worker is sent it."""
    return potential.astype(precision_like(potential.dtype, single), copy=False)


def _summed_products(in_bands: da.Array, *local: Operator) -> da.Array:
    """The potentials of `local` operators times orbitals, added before they move to the rows."""
    products = [
        map_blocks(
            "local-potential", PlaneWaves.multiply, x.basis.plane_waves, in_bands, x.potential
        )
        for x in local
    ]
    return by_row(map_blocks("defect", add, *products), local[0].basis.chunks)


def _coarse_waves(potential: Potential, basis: Basis) -> PlaneWaves:
    fine, density = basis.density, potential.density.coefficients
    least, most = basis.orbitals[0].plane_waves.cutoff * np.array(COARSE.cutoffs)
    trials, sizes = np.linspace(least, most, 12), abs(potential.coefficients * density).sum(axis=0)
    allowed = COARSE.tail * density[:, fine.kinetic == 0].sum()
    needed = next((x for x in trials if sizes[fine.kinetic > x].sum() < allowed), most)
    shape = fast_grid(cell := fine.unstrained_cell, needed, any_centre=not basis.mesh.is_gamma)
    cutoff = max(needed, highest_cutoff(cell, shape, not basis.mesh.is_gamma))
    return fine.within(float(min(cutoff, fine.cutoff)), shape, real=True)


def _slater(density: np.ndarray) -> np.ndarray:
    return -COARSE.slater * np.cbrt(3 / np.pi * len(density) * np.maximum(density, 0))


def _sampled(density: Density, shape: Shape) -> np.ndarray:
    """The values of each spin at the points of a grid that need not hold all the waves."""
    pw, box = density.plane_waves, np.zeros((len(density.coefficients), *shape), complex)
    places = np.ravel_multi_index(tuple(pw.miller.T), shape, mode="wrap")
    for of_spin, waves in zip(box, pw.as_complex(density.coefficients) * pw.scale, strict=True):
        np.add.at(of_spin.reshape(-1), places, waves)
    return np.ascontiguousarray(c2c(box, axes=(1, 2, 3), forward=False).real).reshape(len(box), -1)
