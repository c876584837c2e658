"""One SCF in two levels: exact exchange outside, the density inside (arXiv:2208.07731)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from daskisdf.basis.wavefunctions import Wavefunctions, has_empty_bands
from daskisdf.exchange.exchange import Exchange
from daskisdf.hamiltonian.coarse import CoarseModel
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.scf.degeneracy import BrokenSymmetryError, breaks_symmetry
from daskisdf.scf.eigensolver import Davidson
from daskisdf.scf.gap import GAP, gap_of, probe_gap
from daskisdf.scf.guess import Guess, atomic_guess
from daskisdf.scf.loop import Iteration, iterate_density
from daskisdf.scf.minimizer import Minimizer
from daskisdf.scf.mixing import Mixer, MixingOptions
from daskisdf.scf.monitor import Monitor, StalledError
from daskisdf.scf.occupations import OccupationScheme, levelled
from daskisdf.scf.outer import DefectLoop, ExchangeLoop
from daskisdf.scf.setup import Setup
from daskisdf.scf.sizes import require_eigensolver_memory
from daskisdf.structure import Structure


@dataclass(frozen=True)
class ScfOptions:
    single_precision: float = 1e-10  # the least error that it can reach, in Ha per electron
    semilocal_error: float = 1e-5  # where the semilocal stage ends, in Ha per electron
    semilocal_iterations: int = 7  # or after so many, with fixed occupations: it may have no gap
    settled_error: float = 1e-7  # where the minimizer looks for that gap again, in Ha per electron
    settling_iterations: int = 10  # or after so many more
    semilocal_width: float = 0.01  # of the Gaussian smearing that it gets without one, in Ha
    window: float = 0.04  # around its Fermi level, in Ha, where the first build favours no state
    inner_reduction: float = 0.01  # of the error in a round; the next build undoes any more
    inner_share: float = 0.4  # of the tolerance, left to the last round
    # The inner loop's error turns into a drift, so dynamics goes further if single precision can.
    dynamics_share: float = 0.25
    iterations_without_gap: int = 3  # with that smearing, and in each round but the last
    builds_to_symmetry: int = 7  # a slow SCF is checked so often for a state of less symmetry
    longest_round: int = 30  # of the minimizer, which then hands over to the eigensolver
    # With predicted exchange, one build a step may leave this many times the default tolerance.
    predicted_share: float = 4.0


SCF = ScfOptions()


@dataclass(frozen=True, eq=False)
class Converged:
    """The last iteration, and the `hamiltonian` at the density of its orbitals `psi`.

    The energy of exact exchange and the error that is left are in Ha.
    """

    state: Iteration
    psi: Wavefunctions
    hamiltonian: Hamiltonian
    exchange_energy: float
    error: float


class Calculation:
    """The ground state at one set of positions, from a guess that it is handed.

    The inner loop is the minimizer for a large insulator without empty bands. Otherwise, and if
    that falters, it is the eigensolver with the mixer.
    """

    def __init__(
        self,
        setup: Setup,
        structure: Structure,
        exchange: Exchange | None,
        monitor: Monitor,
        start: Structure | None = None,  # of the trajectory, in dynamics
    ) -> None:
        self.setup, self.structure, self.exchange = setup, structure, exchange
        self.monitor, self._dynamics = monitor, start is not None
        self.hamiltonian = setup.hamiltonian(structure, start)
        self._eigensolver = Davidson(monitor.tolerance * len(structure))
        basis = setup.basis
        self._mixer = Mixer(basis.density, basis.spins, MixingOptions.of(setup.settings))
        self._minimizer: Minimizer | None = None
        self._gap_was_closed = self._began_with_gap = False
        self._rounding = SCF.single_precision * setup.sizes.electrons

    def run(self, guess: Guess) -> Converged:
        """`guess` is used up: its orbitals are freed as soon as there are better ones."""
        try:
            converged = self._run(guess)
        except StalledError:
            self._require_symmetry(guess.psi)
            raise
        self._require_symmetry(converged.psi)
        return converged

    def semilocal_gap(self, state: Iteration) -> float:
        """The gap of the semilocal Hamiltonian above the occupied orbitals of `state`, in Ha."""
        hamiltonian, pools = state.hamiltonian, len(self.setup.sizes.scheme.electrons)
        with self.monitor.timer("gap"):
            if hamiltonian.ace or not state.mixed:
                hamiltonian = self._semilocal_hamiltonian().at(state.density)
            return probe_gap(hamiltonian, state.psi, self.setup.settings.seed, pools)

    def gap(self, state: Iteration) -> float:
        """The gap of `state` in Ha, or without empty bands the semilocal one."""
        empty = (state.psi.occupations < 0.5).any(axis=1).all()
        return gap_of(state.psi) if empty else self.semilocal_gap(state)

    def _require_symmetry(self, psi: Wavefunctions) -> None:
        if not self._began_with_gap and breaks_symmetry(psi):
            raise BrokenSymmetryError

    def _run(self, guess: Guess) -> Converged:
        sizes, timer = self.setup.sizes, self.monitor.timer
        if sizes.past_steps and not has_empty_bands(guess.psi.occupations):
            with timer("potential"):
                reference = self._semilocal_hamiltonian().at(guess.density)
                model = CoarseModel(reference, self.setup.basis)
            self._minimizer = Minimizer(model, sizes.scheme, timer, sizes.past_steps)
        if guess.cold and (self.exchange or self._minimizer):
            self._semilocal_stage(guess)
        while self.exchange or self._minimizer:
            if converged := self._rounds(guess):
                return converged
            self._drop_minimizer("The minimizer has stopped gaining")
        return self._finish(self._converge(self.hamiltonian, guess, self._target(1)), None)

    def _drop_minimizer(self, cause: str) -> None:
        if self._minimizer:
            require_eigensolver_memory(self.setup.sizes, cause)
        self._minimizer = None

    def _semilocal_hamiltonian(self) -> Hamiltonian:
        return self.hamiltonian.with_term(self.setup.semilocal(self.structure))

    def _semilocal_stage(self, guess: Guess) -> None:
        """Make `guess` rough semilocal orbitals. If they have no gap, a hybrid is to open it."""
        sizes, hamiltonian = self.setup.sizes, self._semilocal_hamiltonian()
        target = SCF.semilocal_error * sizes.electrons
        most = None if sizes.scheme.smearing else SCF.semilocal_iterations
        if self._minimizer:
            guess.psi = self._minimizer.first_orbitals(guess.psi)
        state = self._converge(hamiltonian, guess, target, most=most)
        self._began_with_gap = bool(most) and self.gap(state) >= GAP.closed
        if self._minimizer and not self._began_with_gap:
            # In a long cell, charge that still sloshes tilts the bands until they seem to overlap.
            tighter = SCF.settled_error * sizes.electrons
            state = self._converge(hamiltonian, guess, tighter, most=SCF.settling_iterations)
            self._began_with_gap = self.gap(state) >= GAP.closed
        if not most or self._began_with_gap:
            return
        self._drop_minimizer("The semilocal start has found no gap")
        self._gap_was_closed = True
        if self.exchange:
            if not has_empty_bands(guess.psi.occupations):
                guess.psi = atomic_guess(self.setup, self.structure, GAP.bands).psi
            guess.psi = replace(guess.psi, bands=guess.psi.orbitals[0].bands)
            smeared = replace(sizes.scheme, smearing="gaussian", width=SCF.semilocal_width)
            most = SCF.iterations_without_gap
            state = self._converge(hamiltonian, guess, target, scheme=smeared, most=most)
            psi = state.psi.replace(occupations=levelled(state.psi, state.occupations, SCF.window))
            guess.psi = replace(psi, bands=sizes.bands)

    def _rounds(self, guess: Guess) -> Converged | None:
        """The outer loop; None if the minimizer falters.

        Each build shows the error of the round before it, and is followed by a round of its own.
        Ending on a build would waste it. In dynamics the steps would then take turns between a
        larger and a smaller error, which the extrapolation turns into a drift. A guess that
        predicts K psi stands in for the first build.
        """
        exchange, monitor, loop = self.exchange, self.monitor, self._outer_loop()
        target = self._target(SCF.inner_share)
        share = SCF.predicted_share if guess.k_psi and not self.setup.settings.tolerance else 1
        allowed = share * self._eigensolver.tolerance - target
        while not loop.is_stuck:
            if guess.k_psi:
                with monitor.timer("ace"):
                    ace, final, guess.k_psi = loop.predicted(guess.psi, guess.k_psi), False, None
            else:
                build = exchange.build(guess.psi, loop.may_end(allowed)) if exchange else None
                monitor.builds += bool(build)
                with monitor.timer("ace"):
                    ace, final = loop.operators(guess.psi, build), not build or build.settled
                final &= loop.has_estimate and loop.error <= allowed
                del build
            began, most = len(monitor.stages), self._longest(guess.psi, final)
            hamiltonian = self.hamiltonian.with_exchange(ace)
            state = self._converge(hamiltonian, guess, target, loop, final, most=most)
            if self._minimizer and len(monitor.stages) - began >= SCF.longest_round:
                break
            if final and loop.confirms(state, allowed):
                return self._finish(state, loop)
            loop.learn(state)
            if monitor.builds % SCF.builds_to_symmetry == SCF.builds_to_symmetry - 1:
                self._require_symmetry(state.psi)
            del state, hamiltonian  # and with them the old operators
        return None

    def _longest(self, psi: Wavefunctions, final: bool) -> int | None:
        """The most iterations of a round on operators that were built for `psi`."""
        if self._minimizer:
            return SCF.longest_round
        if final or not self._gap_was_closed:
            return None
        # Only a build on whole occupations opens the gap that keeps bands from trading places.
        return SCF.iterations_without_gap if np.isin(psi.occupations, (0, 1)).all() else 1

    def _outer_loop(self) -> ExchangeLoop:
        parts = (self._eigensolver, self.setup.sizes.scheme)
        functional = self.setup.functional
        fraction = max(functional.exact_fraction, functional.long_range_fraction)
        if self._minimizer:
            return DefectLoop(*parts, self._minimizer.model, self.hamiltonian, fraction)
        return ExchangeLoop(*parts)

    def _target(self, share: float) -> float:
        target = share * self._eigensolver.tolerance
        further = min(target, max(SCF.dynamics_share * target, self._rounding))
        return further if self._dynamics else target

    def _converge(
        self,
        hamiltonian: Hamiltonian,
        guess: Guess,
        target: float,
        loop: ExchangeLoop | None = None,
        final: bool = True,
        scheme: OccupationScheme | None = None,
        most: int | None = None,
    ) -> Iteration:
        """One inner loop of at `most` so many iterations, which brings `guess` up to date.

        It goes over to double precision when single can do no more.
        """
        stage, minimizer = "hybrid" if loop and self.exchange else "semilocal", self._minimizer
        # The start needs no gap, and a minimizer that stalls hands over.
        gap = None if minimizer or (most and not loop) else self.gap
        if minimizer:
            iterations = minimizer.iterate(hamiltonian, guess.psi, bool(loop) and final)
        else:
            iterations = self._mixing(hamiltonian, guess, target, scheme or self.setup.sizes.scheme)
        for count, state in enumerate(iterations, 1):
            guess.psi, guess.density = state.psi, state.density
            began_with = 0.0 if final else state.first_error
            energy, error = state.energy, max(state.error, began_with)
            if loop:
                energy, error = energy - loop.double_counting, error + loop.error
            self.monitor.record(stage, state, energy, error, gap)
            if state.psi.single and target < self._rounding > state.error / 100:
                guess.psi = state.psi.in_double_precision()
                del iterations
                return self._converge(hamiltonian, guess, target, loop, final, scheme, most)
            if state.error <= max(target, SCF.inner_reduction * began_with) or count == most:
                break
        del iterations  # which frees the minimizer's last gradient
        if minimizer and final:
            state = minimizer.diagonalized(state)
            guess.psi = state.psi
        return state

    def _mixing(
        self, hamiltonian: Hamiltonian, guess: Guess, target: float, scheme: OccupationScheme
    ) -> Iterator[Iteration]:
        self._mixer.hamiltonian_changed()
        parts = (replace(self._eigensolver, target=target), scheme, self._mixer, self.monitor.timer)
        return iterate_density(hamiltonian, guess.psi, guess.density, *parts)

    def _finish(self, state: Iteration, loop: ExchangeLoop | None) -> Converged:
        with self.monitor.timer("energy and forces"):
            # In a large cell, rounding in single precision averages out.
            psi = state.psi if self.setup.sizes.large else state.psi.in_double_precision()
            hamiltonian = self.hamiltonian.at(density := psi.density())
            energy = 0.0
            if loop and self.exchange:
                energy = loop.exchange_energy(psi, hamiltonian.potential)
        state = state if state.mixed else replace(state, density=density)
        return Converged(state, psi, hamiltonian, energy, state.error + (loop.error if loop else 0))
