"""Direct minimization of the energy over the occupied orbitals, by preconditioned block L-BFGS.

Without empty bands the energy depends only on the space that the orbitals span. An iteration then
needs no density mixing and no eigenproblem, and applies H once. Below, g is the gradient
H psi - psi <psi|H|psi>, P the preconditioner, s a past step and y the change of g along it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions
from daskisdf.hamiltonian.coarse import CoarseModel
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.hamiltonian.operator import Operator
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import combine, orthonormalize, overlap
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import map_blocks, sum_blocks
from daskisdf.parallel.layouts import by_band
from daskisdf.progress import Timer
from daskisdf.scf.davidson import Goal, diagonalize
from daskisdf.scf.loop import Iteration
from daskisdf.scf.occupations import OccupationScheme

# A set of functions for each spin and k-point.
Sets = list[da.Array]


@dataclass(frozen=True)
class MinimizerOptions:
    # P is 1 / hypot(G^2/2, excitation + slope x the band's depth below the highest), in 1/Ha.
    excitation: float = 0.35
    slope: float = 1.5
    largest_gain: float = 0.05  # a step that promises more, in Ha per electron, is shortened
    independent: float = 0.02  # least eigenvalue of the past steps' scaled curvatures
    # Bounds on the part of g.P.g that a step is taken to leave.
    ratios: tuple[float, float] = (0.25, 0.7)
    # The last step leaves short waves at hard nuclei, which count little in the energy but much in
    # the forces. So the last round counts on no better ratio than this.
    last_ratio: float = 0.6
    softness: float = 1.5  # the error over the sum of all g.P.g to come


MINIMIZER = MinimizerOptions()


class Minimizer:
    """The minimizer of a coarse `model`. Its `depth` past steps outlast a change of exchange."""

    def __init__(
        self, model: CoarseModel, scheme: OccupationScheme, timer: Timer, depth: int
    ) -> None:
        self.model, self._scheme, self._timer, self._depth = model, scheme, timer, depth
        self._matrices: list[np.ndarray] = []
        # The last step and P.g; and the products of that g with each s and with each P.y and P.g.
        self._last: tuple[Sets, Sets, np.ndarray] | None = None
        self._forget()

    def first_orbitals(self, psi: Wavefunctions) -> Wavefunctions:
        """The best orthonormal orbitals among the functions of a cold guess."""
        with self._timer("eigensolver"):
            operators = self.model.operators(self.model.at_reference, psi.single)
            found = diagonalize(psi.coefficients, operators, psi.electrons, Goal(0, 0, 0, steps=0))
        return psi.replace(coefficients=found.psi, eigenvalues=found.eigenvalues)

    def iterate(
        self, hamiltonian: Hamiltonian, psi: Wavefunctions, last_round: bool
    ) -> Iterator[Iteration]:
        """Yield after each step from the orthonormal `psi`; the caller decides when to stop.

        Of `hamiltonian` only the operator of the outer loop is used.
        """
        timer, occupations, gained = self._timer, self._scheme.occupy(psi), 0.0
        residuals: list[float] = []
        if self._steps and self._steps[0][0].dtype != psi.coefficients[0].dtype:
            self._forget()
        in_bands = evaluate(list(map(by_band, psi.coefficients)))
        try:
            while True:
                with timer("density"):
                    potential = self.model.potential(psi.replace(coefficients=in_bands))
                with timer("eigensolver"):
                    operators = self.model.operators(potential, psi.single, hamiltonian.ace)
                    h_psi = list(map(Operator.apply, operators, psi.coefficients, in_bands))
                    gradient = self._gradient(psi, h_psi)
                    del h_psi, in_bands
                    psi, in_bands, gain, residual = self._step(psi, *gradient)
                    del gradient
                band_energy = psi.weights @ [matrix.trace().real for matrix in self._matrices]
                energy = float(band_energy + potential.energy - potential.integral - gain)
                residuals = [residual, *residuals[:2]]
                gained += MINIMIZER.softness * residual
                if len(residuals) > 1:
                    self._ratio = (residual / residuals[-1]) ** (1 / (len(residuals) - 1))
                ratio = np.clip(
                    max(self._ratio, last_round * MINIMIZER.last_ratio), *MINIMIZER.ratios
                )
                error = float(MINIMIZER.softness * residual * ratio / (1 - ratio))
                yield Iteration(
                    hamiltonian,
                    psi,
                    occupations,
                    potential.density,
                    energy,
                    error,
                    gained,
                    False,
                )
        finally:
            self._last = None

    def diagonalized(self, state: Iteration) -> Iteration:
        """The last iteration with eigenfunctions and eigenvalues. The past steps no longer fit."""
        self._forget()
        matrices = map(kernels.hermitian_part, self._matrices)
        eigenvalues, rotations = zip(*map(np.linalg.eigh, matrices), strict=True)
        pairs = zip(state.psi.coefficients, rotations, strict=True)
        rotated = evaluate([combine([each], rotation, len(rotation)) for each, rotation in pairs])
        psi = state.psi.replace(coefficients=rotated, eigenvalues=eigenvalues)
        return replace(state, psi=psi, occupations=self._scheme.occupy(psi))

    def _forget(self) -> None:
        self._steps: list[Sets] = []
        self._changes: list[Sets] = []  # P.y
        self._products = np.zeros((2, 0, 0))  # s_i.y_j and y_i.P.y_j
        self._last, self._ratio = None, 0.5

    def _gradient(self, psi: Wavefunctions, h_psi: Sets) -> tuple[Sets, np.ndarray]:
        """P.g, and the products of g with each s, and with each P.y and then P.g."""
        matrices = list(map(overlap, psi.coefficients, h_psi))
        parts = zip(h_psi, psi.coefficients, matrices, strict=True)
        gradient = [map_blocks("residual", _gradient, *each) for each in parts]
        scaled, before = list(map(_preconditioned, psi, gradient)), None
        if self._last:
            (step, old, before), self._last = self._last, None
            self._steps.append(step)
            self._changes.append(
                [map_blocks("lbfgs", np.subtract, *x) for x in zip(scaled, old, strict=True)]
            )
            del old
        sums = [
            sum_blocks("lbfgs", _products, g, self._past(scaled, n)) for n, g in enumerate(gradient)
        ]
        scaled, self._changes, self._matrices, sums = evaluate(
            scaled, self._changes, matrices, sums
        )
        products = np.insert(psi.weights @ sums, len(self._steps), 0).reshape(2, -1)
        return scaled, products if before is None else self._learn(products, before)

    def _learn(self, products: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Take in the newest step, from the `products` of g and of the g `before` it."""
        newest = products[:, :-1] - before
        newest[1, -1] = 2 * products[1, -2] - products[1, -1] + before[1, -1]
        self._products = np.pad(self._products, ((0, 0), (0, 1), (0, 1)))
        self._products[:, :, -1] = self._products[:, -1] = newest
        kept = np.arange(len(self._steps))
        # Near a saddle point, or far from the minimum, the oldest steps mislead.
        while kept.size and not _is_definite(self._products[0][np.ix_(kept, kept)]):
            kept = kept[1:]
        return self._keep(kept, products)

    def _keep(self, kept: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Drop all past steps but the `kept` ones, and their columns of `products`."""
        self._steps, self._changes = ([x[n] for n in kept] for x in (self._steps, self._changes))
        self._products = self._products[:, kept][:, :, kept]
        return products[:, [*kept, -1]]

    def _step(
        self, psi: Wavefunctions, scaled: Sets, products: np.ndarray
    ) -> tuple[Wavefunctions, Sets, float, float]:
        """The next orbitals, the same by band, the energy to be gained, and r.P.r, in Ha.

        The step goes to the minimum over the past steps, where the gradient is r, and on along P.r
        made conjugate to them. For a quadratic energy that is the conjugate gradient method,
        without its line searches.
        """
        (s_g, y_g), g_g, (s_y, y_y) = products[:, :-1], products[1, -1], self._products
        first = np.linalg.solve(s_y, s_g)
        second = first + np.linalg.solve(s_y, y_y @ first - y_g)
        residual = float(abs(g_g - 2 * first @ y_g + first @ y_y @ first))
        gain, largest = float(first @ s_g + residual), MINIMIZER.largest_gain * psi.electrons.sum()
        weights = np.array([*-second, *first, -1]) * np.sqrt(largest / max(gain, largest))
        steps = [
            map_blocks("lbfgs", _weighted_sum, self._past(scaled, n), weights)
            for n in range(len(psi))
        ]
        moved = [map_blocks("lbfgs", np.add, *x) for x in zip(psi.coefficients, steps, strict=True)]
        moved = list(map(orthonormalize, moved))
        steps, moved, in_bands = evaluate(steps, moved, list(map(by_band, moved)))
        products[0, -1] = weights @ [*s_g, *y_g, g_g]
        room = np.arange(len(self._steps))[max(len(self._steps) + 1 - self._depth, 0) :]
        self._last = steps, scaled, self._keep(room, products)
        return psi.replace(coefficients=moved), in_bands, gain, residual

    def _past(self, scaled: Sets, n: int) -> list[da.Array]:
        """Each s, each P.y and P.g, of one spin and k-point."""
        return [sets[n] for sets in (*self._steps, *self._changes, scaled)]


def _is_definite(curvatures: np.ndarray) -> bool:
    if (curvatures.diagonal() <= 0).any():
        return False
    scale = curvatures.diagonal() ** -0.5
    return np.linalg.eigvalsh(scale[:, None] * curvatures * scale)[0] > MINIMIZER.independent


def _preconditioned(orbitals: Orbitals, gradient: da.Array) -> da.Array:
    depths = orbitals.eigenvalues.max() - orbitals.eigenvalues
    excitations = MINIMIZER.excitation + MINIMIZER.slope * depths
    return map_blocks("precondition", _divided, gradient, orbitals.basis.kinetic, excitations)


def _gradient(h_psi: np.ndarray, psi: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    inside = kernels.combine([psi], matrix)
    return np.subtract(h_psi, inside, out=inside)


def _divided(gradient: np.ndarray, kinetic: np.ndarray, excitations: np.ndarray) -> np.ndarray:
    kinetic, excitations = (kernels.matched(x**2, gradient) for x in (kinetic, excitations))
    scaled = np.empty_like(gradient)

    def divide(rows: slice) -> None:
        np.divide(gradient[rows], np.sqrt(kinetic + excitations[rows, None]), out=scaled[rows])

    kernels.by_rows(divide, *gradient.shape)
    return scaled


def _products(gradient: np.ndarray, sets: list[np.ndarray]) -> np.ndarray:
    sums = np.zeros((len(sets), len(gradient)))

    def multiply(rows: slice) -> None:
        # np.vecdot would hold the GIL for so few results.
        sums[:, rows.start] = [np.vdot(each[rows], gradient[rows]).real for each in sets]

    kernels.by_rows(multiply, *gradient.shape)
    return sums.sum(axis=1)


def _weighted_sum(sets: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    total, weights = np.empty_like(sets[0]), kernels.matched(weights, sets[0])

    def add(rows: slice) -> None:
        part = np.multiply(sets[0][rows], weights[0], out=total[rows])
        for weight, each in zip(weights[1:], sets[1:], strict=True):
            part += weight * each[rows]

    kernels.by_rows(add, *total.shape)
    return total
