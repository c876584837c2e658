"""The outer SCF: how far the ACE operator is from that of its orbitals, and the next one."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions, has_empty_bands
from daskisdf.exchange.ace import ace_operator, linear_operator, linear_trace, symmetrised
from daskisdf.exchange.build import Build, exchange_energy
from daskisdf.hamiltonian.coarse import CoarseModel
from daskisdf.hamiltonian.hamiltonian import Hamiltonian, Potential
from daskisdf.hamiltonian.operator import Operator
from daskisdf.parallel import kernels
from daskisdf.parallel.algebra import overlap, with_precision
from daskisdf.parallel.execution import Steps, evaluate, evaluate_together
from daskisdf.parallel.graph import map_blocks, sum_blocks
from daskisdf.scf import subspace
from daskisdf.scf.eigensolver import Davidson
from daskisdf.scf.loop import Iteration
from daskisdf.scf.occupations import OccupationScheme


@dataclass(frozen=True)
class OuterOptions:
    lowering: float = 0.5  # of the orbitals' weakest exchange, given to the states outside them
    # Bounds on the part of the orbitals' distance from the end that a round leaves.
    ratios: tuple[float, float] = (0.2, 0.75)
    slow: float = 0.1  # the loop is slow if a round leaves more than this part of the error
    most_gain: float = 3e-4  # no build shows an error below this part of the last mismatch
    # The part of the last change that each operator adds to the one built, at first and at the
    # extremes. The first gives silicon and water the best forces after two builds.
    overshoot: float = 0.09
    overshoots: tuple[float, float] = (-0.6, 0.8)
    closest: float = 0.01  # eigenvalues count as at least this far apart, in Ha
    # Exact exchange stiffens the softest modes of the coarse model by this, in Ha, times its
    # fraction. With less, a small gap makes the loop swing; with more, it creeps.
    scissor: float = 0.1
    model_ratio: float = 0.07  # the least of `ratios` that is seen with the model
    stuck: float = 0.25  # the model is given up if two rounds leave more than this of the mismatch


OUTER = OuterOptions()


class ExchangeLoop:
    """The ACE operators of successive rounds, with Aitken's relaxation (Irons and Tuck, 1969).

    `error` is what the coming round will leave, and `double_counting` what its sum of eigenvalues
    holds too much, in Ha. Changes mostly keep their direction, so overshooting saves builds. They
    alternate in a cell so thin that the kernel is negative at G = 0, and so is the overshoot then.
    """

    _first_overshoot = OUTER.overshoot

    def __init__(self, eigensolver: Davidson, scheme: OccupationScheme) -> None:
        self._eigensolver, self._scheme = eigensolver, scheme
        self.error, self.double_counting, self.has_estimate = 0.0, 0.0, False
        self._ace: list[Operator] = []
        self._mismatches: list[float] = []
        self._overshoot, self._overshot, self._swung = self._first_overshoot, False, False
        self._density: np.ndarray | None = None
        self._residual: tuple[np.ndarray, float] | None = None

    @property
    def is_stuck(self) -> bool:
        return False

    def confirms(self, state: Iteration, tolerance: float) -> bool:
        """Whether the round that was to be the last has left no more than `tolerance`."""
        return True

    def may_end(self, tolerance: float) -> bool:
        """Whether the next build could show an error within `tolerance`."""
        return bool(self._mismatches) and OUTER.most_gain * self._mismatches[-1] < tolerance

    def predicted(self, psi: Wavefunctions, k_psi: Sequence[da.Array]) -> list[Operator]:
        """The operators of a first round without a build, from an extrapolation of earlier ones."""
        self._ace = evaluate_together(list(map(self._operator, psi, k_psi)))
        return self._ace

    def operators(self, psi: Wavefunctions, build: Build | None) -> list[Operator]:
        """The operators of the next round, after a `build` for `psi` if there is exchange."""
        k_psi, energy = self._missing(psi, build)
        self.has_estimate = bool(self._ace)
        self._overshot = self.has_estimate and not (build and build.changed)
        if self.has_estimate:
            changes = self._measure(psi, k_psi)
            if self._overshot and self._overshoot:
                pairs = zip(k_psi, changes, strict=True)
                k_psi = evaluate(
                    [map_blocks("exchange", _plus, *x, self._overshoot) for x in pairs]
                )
            del changes
        self._ace = []  # frees them first
        self.predicted(psi, k_psi)
        self.double_counting = self._trace(psi) - energy
        return self._ace

    def exchange_energy(self, psi: Wavefunctions, potential: Potential) -> float:
        """That of the last round's `psi` with its `potential`, to first order in its change."""
        return self._trace(psi) - self.double_counting

    def _trace(self, psi: Wavefunctions) -> float:
        """sum_n f_n <psi_n|K|psi_n> with the present operators."""
        # The energy is a difference of two of these, which single precision would blur.
        wide = [with_precision(each, single=False) for each in psi.coefficients]
        values = evaluate(list(map(Operator.expectations, self._ace, wide)))
        return float(np.vdot(psi.electrons, values))

    def _missing(self, psi: Wavefunctions, build: Build | None) -> tuple[list[da.Array], float]:
        """What the inner loop lacks of H psi and of the energy."""
        assert build is not None
        return build.k_psi, exchange_energy(psi, build.k_psi)

    def _operator(self, orbitals: Orbitals, k_psi: da.Array) -> Steps[Operator]:
        # With empty bands there is no gap above the orbitals, so nothing may be lowered into them.
        # Lowering may also be why an SCF has swung.
        lowers = not self._swung and not has_empty_bands(orbitals.occupations)
        return ace_operator(orbitals, k_psi, OUTER.lowering * lowers)

    def learn(self, state: Iteration) -> None:
        """Set the overshoot by the density after a round. Only a slow loop has a trend."""
        before, self._density = self._density, state.density.coefficients
        self._mismatches = self._mismatches or [state.first_error]
        last, step = self._residual, 1 + self._overshoot
        self._overshoot, self._residual = self._first_overshoot, None
        if before is None or not self._overshot:
            return
        self._residual = residual, _ = (self._density - before) / step, step
        slow = self._mismatches[-1] > OUTER.slow * self._mismatches[-2]
        if slow and last is not None and (change := last[0] - residual).any():
            best = last[1] * float(np.vdot(last[0], change) / np.vdot(change, change))
            # A growing change leaves a saddle, which should be hastened too.
            self._overshoot = float(np.clip(best - 1 if best > 0 else np.inf, *OUTER.overshoots))
            self._swung |= self._overshoot < 0

    def _measure(self, psi: Wavefunctions, k_psi: Sequence[da.Array]) -> Sequence[da.Array]:
        """Set `error`, and return (K_new - K_old) psi."""
        graphs = []
        for each, new, old in zip(psi, k_psi, self._ace, strict=True):
            change = map_blocks("residual", np.subtract, new, old.apply(each.coefficients))
            matrix = overlap(each.coefficients, change)
            arguments = (change, each.coefficients, matrix, each.basis.kinetic)
            graphs.append((change, matrix, sum_blocks("residual", _outside_errors, *arguments)))
        changes, plain, errors = zip(*evaluate(graphs), strict=True)
        # The rest of a fitted matrix never enters the Hamiltonian, and never goes away.
        matrices = list(map(symmetrised, plain, psi.occupations))
        mismatch = float(np.vdot(self._eigensolver.importances(psi), errors))
        mismatch += _inside_error(psi, matrices, self._scheme.width)
        before = self._mismatches[-1]
        ratio = max(np.sqrt(mismatch / before) if before else 0, abs(self._overshoot))
        ratio = np.clip(ratio, *OUTER.ratios)
        self.error = float(mismatch * (ratio / (1 - ratio)) ** 2)
        if len(self._mismatches) == 1 and before <= self._eigensolver.tolerance:
            self.error = min(self.error, mismatch)  # it began converged, so the ratio is noise
        self._mismatches.append(mismatch)
        return changes


class DefectLoop(ExchangeLoop):
    """The outer loop around a coarse `model`, whose defect the operators carry beside exchange.

    The model responds about as the hybrid does, which takes the place of a first overshoot.
    """

    _first_overshoot = 0.0

    def __init__(
        self,
        eigensolver: Davidson,
        scheme: OccupationScheme,
        model: CoarseModel,
        hamiltonian: Hamiltonian,
        fraction: float,
    ) -> None:
        super().__init__(eigensolver, scheme)
        self._model, self._hamiltonian, self._scissor = model, hamiltonian, OUTER.scissor * fraction

    @property
    def is_stuck(self) -> bool:
        mismatches = self._mismatches
        return len(mismatches) > 3 and mismatches[-1] > OUTER.stuck * mismatches[-3]

    def confirms(self, state: Iteration, tolerance: float) -> bool:
        """Soft modes move the orbitals further than a mismatch shows, which the round has seen."""
        before, last = self._mismatches[-2:]
        ratio = np.clip(
            np.sqrt(last / before) if before > tolerance else 0, OUTER.model_ratio, OUTER.ratios[1]
        )
        return bool(state.first_error * (ratio / (1 - ratio)) ** 2 <= tolerance)

    def exchange_energy(self, psi: Wavefunctions, potential: Potential) -> float:
        defect = sum(potential.energies.values()) - self._model.potential(psi).energy
        return super().exchange_energy(psi, potential) - defect

    def _missing(self, psi: Wavefunctions, build: Build | None) -> tuple[list[da.Array], float]:
        k_psi, energy = super()._missing(psi, build) if build else ([], 0.0)
        total, defect = self._model.defect(self._hamiltonian, psi, k_psi)
        return total, energy + defect

    def _operator(self, orbitals: Orbitals, k_psi: da.Array) -> Steps[Operator]:
        return linear_operator(orbitals, k_psi, self._scissor)

    def _trace(self, psi: Wavefunctions) -> float:
        traces = evaluate(list(map(linear_trace, self._ace, psi.coefficients)))
        return float(psi.weights @ traces)


def _plus(k_psi: np.ndarray, change: np.ndarray, factor: float) -> np.ndarray:
    return k_psi + factor * change


def _outside_errors(
    change: np.ndarray, psi: np.ndarray, matrix: np.ndarray, kinetic: np.ndarray
) -> np.ndarray:
    return subspace.eigenvalue_errors(change - kernels.combine([psi], matrix), kinetic)


def _inside_error(psi: Wavefunctions, matrices: Sequence[np.ndarray], width: float) -> float:
    """The energy to gain, in second order, by mixing bands of different occupation.

    With smearing of some `width`, shifted eigenvalues also trade electrons.
    """

    def by_rotation(each: Orbitals, matrix: np.ndarray) -> float:
        steps, gaps = (abs(np.subtract.outer(x, x)) for x in (each.electrons, each.eigenvalues))
        gaps = np.maximum(gaps, width or OUTER.closest)
        return float(np.sum(kernels.squared_modulus(matrix) * steps / gaps) / 2)

    error = sum(map(by_rotation, psi, matrices))
    if width:
        shifts = np.concatenate([matrix.diagonal().real for matrix in matrices])
        softness = abs(psi.electrons * (1 - psi.occupations)).ravel() / width
        shifts -= softness @ shifts / max(softness.sum(), 1e-30)
        error += float(softness @ shifts**2 / 2)
    return error
