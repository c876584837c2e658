"""Levels at any k-points, with the density and the occupied orbitals of a converged SCF."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from daskisdf.basis import fourier
from daskisdf.basis.grid import fast_grid
from daskisdf.basis.noise import noise
from daskisdf.basis.sphere import sphere_of
from daskisdf.basis.state import Channel, Slot
from daskisdf.errors import ConvergenceError, InputError
from daskisdf.exchange.choices import pair_sphere
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.mesh.frozen import FrozenExchange
from daskisdf.hamiltonian.terms.kinetic import Kinetic
from daskisdf.hamiltonian.terms.operator import Operator
from daskisdf.hamiltonian.terms.projectors import NonlocalPseudopotential
from daskisdf.parallel.execution import evaluate_together, share
from daskisdf.parallel.graph import add, map_blocks
from daskisdf.parallel.layouts import split
from daskisdf.scf.eigensolver import Goal, Solution, solve
from daskisdf.scf.model import Model, Terms
from daskisdf.structure import Structure

# The mean error allowed in the levels, and in those of the semilocal start of a hybrid, in Ha.
_LEVEL_ERROR, _START_ERROR = 1e-6, 1e-4
# Bands above the wanted ones speed those up, and catch any that the hybrid puts in another order.
_SPARE_BANDS, _SPARE_IMPORTANCE = 3, 1e-2
_MOST_STEPS = 200
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 4, 16
_STREAM, _NOISE_DAMPING = 3, 2.0


@dataclass(frozen=True, eq=False)
class _Hybrid(Operator):
    """`solve` asks an operator only for its slot and to apply itself."""

    parts: tuple[Operator, FrozenExchange, da.Array] | None = None

    def apply(self, orbitals: da.Array) -> da.Array:
        assert self.parts is not None
        rest, exchange, kernel = self.parts
        exchanged = exchange.apply(orbitals, self.slot, kernel)
        return map_blocks("hamiltonian", add, rest.apply(orbitals), exchanged)


class FrozenHamiltonian:
    """`density` is on the grid, for each spin. `exchange_cutoff` is that of a hybrid's SCF."""

    def __init__(
        self,
        model: Model,
        structure: Structure,
        channels: Sequence[Channel],
        density: np.ndarray,
        exchange_cutoff: float | None,
    ) -> None:
        self._model, self._structure = model, structure
        basis, terms = model.basis, model.terms(structure)
        stored = fourier.to_sphere(density.reshape(basis.spins, -1), basis.density)
        rough = terms.replacing(model.semilocal(structure, model.functional.semilocal()))
        self._potentials, self._rough_potentials = (
            fourier.to_grid(each.energies_and_potential(stored)[1], basis.density)
            for each in (terms, rough)
        )
        self._exchanges = []
        if exchange_cutoff is not None:
            interaction = _interaction(model, exchange_cutoff)
            by_spin = [[c for c in channels if c.slot.spin == n] for n in range(basis.spins)]
            self._exchanges = [FrozenExchange(each, interaction, basis.layout) for each in by_spin]

    def levels(self, kpoints: np.ndarray, bands: int) -> Iterator[np.ndarray]:
        """The levels by spin, k-point and band, for a few of the `kpoints` at a time."""
        model = self._model
        if model.sizes.plane_waves < 2 * (bands + _SPARE_BANDS):
            raise InputError(
                f"The run has about {model.sizes.plane_waves} plane waves, too few for {bands} "
                "bands. Ask for fewer."
            )
        # About as many as the SCF held in memory.
        size = int(np.clip(len(model.basis.mesh.kpoints), _FEWEST_AT_ONCE, _MOST_AT_ONCE))
        for start in range(0, len(kpoints), size):
            slots = self._slots(kpoints[start : start + size], bands + _SPARE_BANDS)
            basis = replace(model.basis, slots=tuple(slots))
            projectors = NonlocalPseudopotential(basis, self._structure, model.pseudos)
            fixed = [Terms((), (Kinetic(), projectors)).operator(slot, True) for slot in slots]
            yield np.array([self._solve(fixed, spin, bands) for spin in range(basis.spins)])

    def _slots(self, kpoints: np.ndarray, bands: int) -> list[Slot]:
        density, layout, slots = self._model.basis.density, self._model.basis.layout, []
        for index, kpoint in enumerate(kpoints - np.rint(kpoints)):
            sphere = sphere_of(
                density.cell, self._model.settings.ecut, density.shape, False, kpoint
            )
            parts = layout.parts(bands * sphere.size, sphere.dtype().itemsize, len(kpoints))
            slots.append(Slot(sphere, split(sphere.size, parts), 0, index, weight=0.0))
        return slots

    def _solve(self, fixed: list[Operator], spin: int, bands: int) -> list[np.ndarray]:
        slots, seed = [each.slot for each in fixed], (self._model.settings.seed, _STREAM)
        starts = [noise(slot, bands + _SPARE_BANDS, seed, _NOISE_DAMPING) for slot in slots]
        operators = _with_potential(fixed, self._potentials[spin])
        if self._exchanges:
            rough, exchange = self._rough_potentials[spin], self._exchanges[spin]
            solutions = _converge(_with_potential(fixed, rough), starts, bands, _START_ERROR)
            starts = [each.orbitals for each in solutions]
            operators = [
                _Hybrid(rest.slot, parts=(rest, exchange, kernel))
                for rest, kernel in zip(operators, exchange.kernels_for(slots), strict=True)
            ]
        return [each.levels[:bands] for each in _converge(operators, starts, bands, _LEVEL_ERROR)]


def _with_potential(operators: list[Operator], potential: np.ndarray) -> list[Operator]:
    shared = share("potential", potential)
    return [each.with_potential(shared) for each in operators]


def _converge(
    operators: list[Operator], starts: list[da.Array], bands: int, error: float
) -> list[Solution]:
    importance = np.concatenate([np.ones(bands), np.full(_SPARE_BANDS, _SPARE_IMPORTANCE)])
    goal = Goal(reduction=0, least=bands * error, most=0, steps=_MOST_STEPS)
    problems = zip(operators, starts, strict=True)
    solutions = evaluate_together([solve(*each, importance, goal) for each in problems])
    for operator, solution in zip(operators, solutions, strict=True):
        if not importance @ solution.errors <= goal.least:
            raise ConvergenceError(
                f"The levels at k = {np.round(operator.slot.sphere.kpoint, 4)} did not converge in "
                f"{_MOST_STEPS} steps. Ask for another number of bands."
            )
    return solutions


def _interaction(model: Model, cutoff: float) -> Interaction:
    settings, functional, basis = model.settings, model.functional, model.basis
    pairs = pair_sphere(basis, settings.ecut, cutoff)
    # The grid of a run at the Gamma point may be too tight for the waves around another point.
    least = fast_grid(pairs.cell, settings.ecut, any_centre=True)
    n1, n2, n3 = map(max, pairs.shape, least)
    return Interaction(
        pairs.on_grid((n1, n2, n3)),
        basis.mesh,
        functional.exact_fraction,
        functional.omega,
        settings.ecut,
        settings.exchange_divergence,
    )
