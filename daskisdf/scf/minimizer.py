"""Direct minimization of the energy over the occupied orbitals, by preconditioned block L-BFGS.

Without empty bands the energy depends only on the space that the orbitals span. An iteration then
needs no density mixing and no eigenproblem, and applies H once (Nocedal, Math. Comp. 35, 773).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from daskisdf.basis.fft import batches
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.hamiltonian.coarse import CoarseModel
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.hamiltonian.operator import Operator
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import combine, orthonormalize, overlap
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import map_blocks, sum_blocks
from daskisdf.progress import Timer
from daskisdf.scf.davidson import Goal, diagonalize
from daskisdf.scf.loop import Iteration
from daskisdf.scf.occupations import OccupationScheme

# A set of functions for each spin and k-point.
Sets = list[da.Array]


@dataclass
class MinimizerOptions:
    # The preconditioner is 1 / hypot(G^2/2, excitation + slope x depth below the highest band).
    excitation: float = 0.35
    slope: float = 1.5
    largest_gain: float = 0.05  # a step that promises more, in Ha per electron, is shortened
    independent: float = 0.02  # least eigenvalue of the past steps' scaled curvatures
    # Bounds on the part of the residual that a step is taken to leave, and the error over the sum
    # of all those to come.
    ratios: tuple[float, float] = (0.25, 0.7)
    safety: float = 1.5


MINIMIZER = MinimizerOptions()


class Minimizer:
    """L-BFGS with up to `depth` past steps. They outlast a change of the ACE operator."""

    def __init__(self, model: CoarseModel, scheme: OccupationScheme, timer: Timer, depth: int) -> None:
        self.model, self._scheme, self._timer, self._depth = model, scheme, timer, depth
        self._matrices: list[np.ndarray] = []
        self._ratio = 0.5
        self._forget()

    def _forget(self) -> None:
        # The steps s and the changes y of the gradient, with s_i.y_j and y_i.P.y_j.
        self._steps: list[Sets] = []
        self._changes: list[Sets] = []
        self._products = np.zeros((2, 0, 0))

    def first_orbitals(self, psi: Wavefunctions) -> Wavefunctions:
        """The best orthonormal orbitals among the functions of a cold guess."""
        operators = self.model.operators(self.model.at_reference, psi.single)
        with self._timer("eigensolver"):
            found = diagonalize(psi.coefficients, operators, psi.electrons, Goal(0, 0, 0, steps=0))
        return psi.replace(coefficients=found[0], eigenvalues=found[1])

    def iterate(self, hamiltonian: Hamiltonian, psi: Wavefunctions) -> Iterator[Iteration]:
        """Yield after each step from the orthonormal `psi`; the caller decides when to stop.

        It minimizes the model, with the ACE operator of `hamiltonian`.
        """
        timer, occupations = self._timer, self._scheme.occupy(psi)
        last: tuple[Sets, Sets] | None = None
        residuals: list[float] = []
        if self._steps and self._steps[0][0].dtype != psi.coefficients[0].dtype:
            self._forget()
        while True:
            with timer("density"):
                potential = self.model.potential(psi)
            with timer("eigensolver"):
                operators = self.model.operators(potential, psi.single, hamiltonian.ace)
                h_psi = list(map(Operator.apply, operators, psi.coefficients))
                gradient, products = self._gradient(psi, h_psi, last)
                del h_psi, last
                gain, residual, weights = self._update(products)
                weights *= min(1, MINIMIZER.largest_gain * psi.electrons.sum() / (gain or 1)) ** 0.5
                step, stepped = self._step(psi, gradient, weights)
            last, psi = (step, gradient), psi.replace(coefficients=stepped)
            band_energy = psi.weights @ [matrix.trace().real for matrix in self._matrices]
            energy = float(band_energy + potential.energy - potential.integral - gain)
            import logging; logging.getLogger("daskisdf").debug("      gain %.1e scale %.2f n %d", residual, gain/residual, len(self._steps))
            residuals = [residual, *residuals[:2]]
            if len(residuals) > 1:
                self._ratio = (residual / residuals[-1]) ** (1 / (len(residuals) - 1))
            else:
                first_error = gain
            ratio = np.clip(self._ratio, *MINIMIZER.ratios)
            error = float(MINIMIZER.safety * residual * ratio / (1 - ratio))
            yield Iteration(hamiltonian, psi, occupations, potential.density, energy, error, first_error, False)

    def diagonalized(self, state: Iteration) -> Iteration:
        """The last iteration with eigenfunctions and eigenvalues. The past steps no longer fit."""
        self._forget()
        eigenvalues, rotations = zip(*map(np.linalg.eigh, self._matrices), strict=True)
        pairs = zip(state.psi.coefficients, rotations, strict=True)
        rotated = evaluate([combine([each], rotation, len(rotation)) for each, rotation in pairs])
        psi = state.psi.replace(coefficients=rotated, eigenvalues=eigenvalues)
        return replace(state, psi=psi, occupations=self._scheme.occupy(psi))

    def _gradient(
        self, psi: Wavefunctions, h_psi: Sets, last: tuple[Sets, Sets] | None
    ) -> tuple[Sets, np.ndarray]:
        """The residuals g, and their products with each s, each P.y and P.g."""
        matrices = list(map(overlap, psi.coefficients, h_psi))
        parts = zip(h_psi, psi.coefficients, matrices, strict=True)
        gradient = [map_blocks("residual", _residuals, *each) for each in parts]
        if last:
            pairs = zip(gradient, last[1], strict=True)
            self._steps.append(last[0])
            self._changes.append([map_blocks("residual", np.subtract, *each) for each in pairs])
        sums = [sum_blocks("lbfgs", _products, g, *self._past(psi, n)) for n, g in enumerate(gradient)]
        gradient, self._changes, self._matrices, sums = evaluate(gradient, self._changes, matrices, sums)
        with_gradient, with_change = np.tensordot(psi.weights, sums, axes=1)
        if not last:
            return gradient, with_gradient
        newest = with_change[:, :-1]
        self._products = np.pad(self._products, ((0, 0), (0, 1), (0, 1)))
        self._products[:, :, -1] = self._products[:, -1] = newest
        kept = np.arange(len(self._steps))[-self._depth :]
        # Near a saddle point, or far from the minimum, the oldest steps mislead.
        while kept.size and not _is_definite(self._products[0][np.ix_(kept, kept)]):
            kept = kept[1:]
        self._steps, self._changes = ([x[n] for n in kept] for x in (self._steps, self._changes))
        self._products = self._products[:, kept][:, :, kept]
        return gradient, with_gradient[:, [*kept, -1]]

    def _update(self, products: np.ndarray) -> tuple[float, float, np.ndarray]:
        """The next step's gain and the residual r.P.r in Ha, and its weights of s, P.y and P.g.

        The step goes to the minimum over the past steps, where the gradient is r, and on along P.r
        made conjugate to them. For a quadratic energy that gives the conjugate gradient method
        without line searches.
        """
        (s_g, y_g), g_g, (s_y, y_y) = products[:, :-1], products[1, -1], self._products
        first = np.linalg.solve(s_y, s_g)
        second = first + np.linalg.solve(s_y, y_y @ first - y_g)
        residual = float(abs(g_g - 2 * first @ y_g + first @ y_y @ first))
        return first @ s_g + residual, residual, np.concatenate([-second, first, [-1]])

    def _step(self, psi: Wavefunctions, gradient: Sets, weights: np.ndarray) -> tuple[Sets, Sets]:
        steps = [
            map_blocks("lbfgs", _direction, weights, gradient[n], *self._past(psi, n))
            for n in range(len(psi))
        ]
        moved = [map_blocks("lbfgs", np.add, *x) for x in zip(psi.coefficients, steps, strict=True)]
        return evaluate(steps, list(map(orthonormalize, moved)))

    def _past(self, psi: Wavefunctions, n: int) -> tuple[object, ...]:
        """The past steps and changes of one spin and k-point, and its preconditioner."""
        orbitals = psi.orbitals[n]
        depths = orbitals.eigenvalues.max() - orbitals.eigenvalues
        steps, changes = ([each[n] for each in sets] for sets in (self._steps, self._changes))
        return steps, changes, orbitals.basis.kinetic, MINIMIZER.excitation + MINIMIZER.slope * depths


def _is_definite(curvatures: np.ndarray) -> bool:
    if (curvatures.diagonal() <= 0).any():
        return False
    scale = curvatures.diagonal() ** -0.5
    return np.linalg.eigvalsh(scale[:, None] * curvatures * scale)[0] > MINIMIZER.independent


def _residuals(h_psi: np.ndarray, psi: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    inside = kernels.combine([psi], matrix)
    return np.subtract(h_psi, inside, out=inside)


def _pieces(
    functions: np.ndarray, kinetic: np.ndarray, excitations: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Some rows at a time, which stay in the cache, and their preconditioner P."""
    kinetic, excitations = (kernels.matched(x**2, functions) for x in (kinetic, excitations))
    for rows in batches(len(functions), 4 * functions.shape[1]):
        yield rows, 1 / np.sqrt(kinetic + excitations[rows, None])


def _products(
    gradient: np.ndarray, steps: list[np.ndarray], changes: list[np.ndarray], *preconditioner: np.ndarray
) -> np.ndarray:
    """For v the gradient and then the last change: each s.v, and each y.P.v with g.P.v last."""
    sums = np.zeros((2, 2, len(steps) + 1))
    for rows, factor in _pieces(gradient, *preconditioner):
        for total, vector in zip(sums, [gradient, *changes[-1:]], strict=False):
            plain, scaled = vector[rows], vector[rows] * factor
            total[0, :-1] += [np.vdot(each[rows], plain).real for each in steps]
            total[1] += [np.vdot(each[rows], scaled).real for each in (*changes, gradient)]
    return sums


def _direction(
    weights: np.ndarray, gradient: np.ndarray, steps: list[np.ndarray], changes: list[np.ndarray], *preconditioner: np.ndarray
) -> np.ndarray:
    of_steps, of_changes = np.split(kernels.matched(weights, gradient), [len(steps)])
    direction = np.empty_like(gradient)
    for rows, factor in _pieces(gradient, *preconditioner):
        part = np.multiply(gradient[rows], of_changes[-1], out=direction[rows])
        for weight, change in zip(of_changes, changes, strict=False):
            part += weight * change[rows]
        part *= factor
        for weight, step in zip(of_steps, steps, strict=True):
            part += weight * step[rows]
    return direction
