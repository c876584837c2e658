"""The inner SCF: the density, with the exchange operator held fixed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskisdf.basis import fourier
from daskisdf.basis.state import Basis, Channel, density_of
from daskisdf.hamiltonian.terms.operator import Operator
from daskisdf.parallel.execution import share
from daskisdf.parallel.kernels import is_single
from daskisdf.progress import Timer
from daskisdf.scf.channelwise import solve_all
from daskisdf.scf.eigensolver import Goal
from daskisdf.scf.mixing import DensityMixer
from daskisdf.scf.model import Terms
from daskisdf.scf.occupations import Filled, Filling

# The mean error allowed in the empty levels, in Ha, whatever the tolerance; spare bands count less.
_EMPTY_LEVEL, _SPARE = 1e-5, 1e-3
# The eigensolver cuts its error by this much, and to this part of the density's.
_REDUCTION, _BELOW_DENSITY = 0.03, 0.1
_EIGENSOLVER_STEPS = 6


@dataclass(frozen=True, eq=False)
class Problem:
    """What one SCF works with. `tolerance` is in Ha for the whole cell."""

    basis: Basis
    filling: Filling
    mixer: DensityMixer
    tolerance: float
    timer: Timer
    dynamics: bool = False

    def importance(self, channel: Channel) -> np.ndarray:
        """The weight of each level's error: its electrons, and for an empty band a little."""
        slot, empty = (
            channel.slot,
            max(int(np.sum(channel.occupations < 0.5)) - channel.slot.spare, 1),
        )
        least = min(self.tolerance / (_EMPTY_LEVEL * empty * len(self.basis.slots)), slot.weight)
        weights = np.maximum(abs(channel.electrons), least)
        weights[channel.bands - slot.spare :] *= _SPARE
        return weights


@dataclass(frozen=True, eq=False)
class Iteration:
    """The orbitals of the `given` density, and the density to try next. Errors are in Ha.

    `energy` is Harris and Foulkes's, with exchange counted twice. `first_error` is the error that
    this inner SCF began with, and `density_error` the part of `error` that lies in the density.
    """

    channels: list[Channel]
    filled: Filled
    given: np.ndarray
    potential: np.ndarray
    following: np.ndarray
    energy: float
    error: float
    density_error: float
    first_error: float


def iterate(
    problem: Problem,
    terms: Terms,
    exchange: Sequence[Operator] | None,
    channels: list[Channel],
    density: np.ndarray,
    least_error: float,
) -> Iterator[Iteration]:
    """Iterate for ever. No effort goes into errors far below `least_error`."""
    basis, timer = problem.basis, problem.timer
    with timer("eigensolver"):
        fixed = [terms.operator(each.slot, is_single(each.orbitals.dtype)) for each in channels]
    if exchange is not None:
        fixed = [one + other for one, other in zip(fixed, exchange, strict=True)]
    problem.mixer.hamiltonian_changed()
    first_error, most = None, np.inf
    while True:
        with timer("potential"):
            energies, potential = terms.energies_and_potential(density)
            on_grid = [
                share("potential", each) for each in fourier.to_grid(potential, basis.density)
            ]
        with timer("eigensolver"):
            goal = Goal(
                _REDUCTION,
                0.2 * least_error / len(channels),
                most / len(channels),
                _EIGENSOLVER_STEPS,
            )
            solutions = solve_all(
                [each.with_potential(on_grid[each.slot.spin]) for each in fixed],
                [channel.orbitals for channel in channels],
                [problem.importance(channel) for channel in channels],
                goal,
            )
        with timer("density"):
            levels = np.array([solution.levels for solution in solutions])
            filled = problem.filling.fill(levels, basis.slots)
            channels = [
                Channel(slot, solution.orbitals, occupations, solution.levels)
                for slot, solution, occupations in zip(
                    basis.slots, solutions, filled.occupations, strict=True
                )
            ]
            found = density_of(basis, channels)
            density_error = problem.mixer.error(density, found)
            following = problem.mixer.mix(density, found)
        pairs = list(zip(channels, solutions, strict=True))
        error = density_error + sum(problem.importance(c) @ each.errors for c, each in pairs)
        if first_error is None:
            first_error = sum(solution.first_error for solution in solutions)
        energy = sum(channel.electrons @ channel.levels for channel in channels)
        energy += sum(energies.values()) - basis.density.volume * np.vdot(potential, density)
        energy += filled.entropy_term
        yield Iteration(
            channels,
            filled,
            density,
            potential,
            following,
            energy,
            error,
            density_error,
            first_error,
        )
        density, most = following, _BELOW_DENSITY * error
