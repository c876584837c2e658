"""One SCF in two levels: exact exchange outside, the density inside (arXiv:2208.07731)."""

from dataclasses import dataclass, replace

import numpy as np

from daskisdf.basis.density import Density
from daskisdf.basis.wavefunctions import Wavefunctions, has_empty_bands
from daskisdf.exchange.exchange import Exchange
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.scf.davidson import Davidson
from daskisdf.scf.gap import GAP, gap_of, probe_gap
from daskisdf.scf.guess import Guess, atomic_guess
from daskisdf.scf.loop import Iteration, iterate_density
from daskisdf.scf.mixing import Mixer, MixingOptions
from daskisdf.scf.monitor import Monitor
from daskisdf.scf.occupations import OccupationScheme
from daskisdf.scf.outer import ExchangeLoop
from daskisdf.scf.setup import Setup
from daskisdf.structure import Structure


@dataclass(frozen=True)
class ScfOptions:
    single_precision: float = 1e-10  # the least error that it can reach, in Ha per electron
    semilocal_error: float = 1e-5  # where the semilocal stage of a hybrid ends, in Ha per electron
    semilocal_iterations: int = 7  # or after so many, with fixed occupations: it may have no gap
    semilocal_width: float = 0.01  # of the Gaussian smearing that it then gets, in Ha
    inner_reduction: float = 0.01  # of the error in a round; the next build undoes any more
    inner_share: float = 0.4  # of the tolerance, left to the last round
    # An error of the density turns into a drift, so dynamics goes further if single precision can.
    dynamics_share: float = 0.25


SCF = ScfOptions()


@dataclass(frozen=True, eq=False)
class Converged:
    """The last iteration, its energy of exact exchange, and the error that is left, in Ha."""

    state: Iteration
    exchange_energy: float
    error: float


class Calculation:
    """The ground state at one set of positions, from a guess that it is handed."""

    def __init__(
        self,
        setup: Setup,
        structure: Structure,
        exchange: Exchange | None,
        monitor: Monitor,
        dynamics: bool = False,
    ) -> None:
        self.setup, self.structure, self.exchange = setup, structure, exchange
        self.monitor, self._dynamics = monitor, dynamics
        self.hamiltonian = setup.hamiltonian(structure)
        self._eigensolver = Davidson(monitor.tolerance * len(structure))
        self._mixer = Mixer(
            setup.basis.density, setup.basis.spins, MixingOptions.of(setup.settings)
        )
        self._rounding = SCF.single_precision * setup.sizes.electrons

    def run(self, guess: Guess) -> Converged:
        if self.exchange is None:
            state = self._converge(self.hamiltonian, guess.psi, guess.density, self._target(1))
            return Converged(state, 0.0, state.error)
        if guess.cold:
            guess = self._semilocal_stage(guess)
        return self._hybrid_stage(self.exchange, guess.psi, guess.density)

    def semilocal_gap(self, state: Iteration) -> float:
        """The gap of the semilocal Hamiltonian above the occupied orbitals of `state`, in Ha."""
        hamiltonian, pools = state.hamiltonian, len(self.setup.sizes.scheme.electrons)
        if hamiltonian.ace:
            hamiltonian = self._semilocal_hamiltonian().at(state.density)
        with self.monitor.timer("eigensolver"):
            return probe_gap(hamiltonian, state.psi, self.setup.settings.seed, pools)

    def gap(self, state: Iteration) -> float:
        """The gap of `state` in Ha, or without empty bands the semilocal one."""
        empty = (state.psi.occupations < 0.5).any(axis=1).all()
        return gap_of(state.psi) if empty else self.semilocal_gap(state)

    def _semilocal_hamiltonian(self) -> Hamiltonian:
        return self.hamiltonian.with_term(self.setup.semilocal(self.structure))

    def _semilocal_stage(self, guess: Guess) -> Guess:
        """Rough semilocal orbitals. If they have no gap, smearing leaves the hybrid to open it."""
        sizes, hamiltonian = self.setup.sizes, self._semilocal_hamiltonian()
        target = SCF.semilocal_error * sizes.electrons
        most = None if sizes.scheme.smearing else SCF.semilocal_iterations
        state = self._converge(hamiltonian, guess.psi, guess.density, target, most=most)
        if most and self.gap(state) < GAP.closed:
            more = 0 if has_empty_bands(state.psi.occupations) else GAP.bands
            psi = atomic_guess(self.setup, self.structure, more).psi if more else state.psi
            psi = replace(psi, bands=psi.orbitals[0].bands)
            smeared = replace(sizes.scheme, smearing="gaussian", width=SCF.semilocal_width)
            state = self._converge(
                hamiltonian, psi, state.density, target, scheme=smeared, most=most
            )
        return Guess(replace(state.psi, bands=sizes.bands), state.density, cold=False)

    def _hybrid_stage(self, exchange: Exchange, psi: Wavefunctions, density: Density) -> Converged:
        """Each build shows the error of the round before it, and is followed by a round of its own.

        Ending on a build would waste it. In dynamics the steps would then take turns between a
        larger and a smaller error, which the extrapolation turns into a drift.
        """
        loop = ExchangeLoop(self._eigensolver, self.setup.sizes.scheme)
        tolerance, target = self._eigensolver.tolerance, self._target(SCF.inner_share)
        while True:
            build = exchange.build(psi)
            self.monitor.builds += 1
            with self.monitor.timer("exchange"):
                hamiltonian = self.hamiltonian.with_exchange(loop.operators(psi, build))
            final = build.settled and loop.has_estimate and loop.error + target <= tolerance
            state = self._converge(hamiltonian, psi, density, target, loop, final)
            if final:
                with self.monitor.timer("exchange"):
                    return Converged(state, loop.energy_of(state.psi), loop.error + state.error)
            loop.learn(state)
            psi, density = state.psi, state.density

    def _target(self, share: float) -> float:
        target = share * self._eigensolver.tolerance
        further = min(target, max(SCF.dynamics_share * target, self._rounding))
        return further if self._dynamics else target

    def _converge(
        self,
        hamiltonian: Hamiltonian,
        psi: Wavefunctions,
        density: Density,
        target: float,
        loop: ExchangeLoop | None = None,
        final: bool = True,
        scheme: OccupationScheme | None = None,
        most: int | None = None,
    ) -> Iteration:
        """One density loop, which goes over to double precision when single can do no more."""
        monitor, eigensolver = self.monitor, replace(self._eigensolver, target=target)
        parts = (eigensolver, scheme or self.setup.sizes.scheme, self._mixer, monitor.timer)
        self._mixer.hamiltonian_changed()
        for count, state in enumerate(iterate_density(hamiltonian, psi, density, *parts), 1):
            began_with = 0.0 if final else state.first_error
            energy, error = state.energy, max(state.error, began_with)
            if loop:
                energy, error = energy - loop.double_counting, error + loop.error
            monitor.record(state, energy, error, lambda: np.inf if most else self.gap(state))  # noqa: B023
            if state.psi.single and target < self._rounding > state.error / 100:
                psi = state.psi.in_double_precision()
                return self._converge(hamiltonian, psi, state.density, target, loop, final)
            if state.error <= max(target, SCF.inner_reduction * began_with) or count == most:
                break
        return state
