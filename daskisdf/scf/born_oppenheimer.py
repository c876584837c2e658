"""The Born-Oppenheimer surface: energy and forces at given positions, with warm starts."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskisdf.errors import ConvergenceError
from daskisdf.exchange.term import Exchange
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.progress import Observer, ScfProgress, Timer
from daskisdf.pseudo import PseudoSource, find_sources
from daskisdf.scf import extrapolation
from daskisdf.scf.extrapolation import Frame
from daskisdf.scf.guess import Start, atomic_density, atomic_start
from daskisdf.scf.inner import Problem
from daskisdf.scf.loop import Converged, Status, converge
from daskisdf.scf.mixing import DensityMixer
from daskisdf.scf.model import Model, Terms
from daskisdf.scf.outcome import result_of, warn_of_filling
from daskisdf.scf.result import Result
from daskisdf.scf.sizes import Sizes, plan, require_memory
from daskisdf.scf.snapshot import flatten, unflatten
from daskisdf.settings import Settings
from daskisdf.structure import Structure

logger = logging.getLogger(__name__)

# Old orbitals are a worse start than the atoms' once one has moved this far, in bohr.
_TOO_FAR = 1.5
_SAME_PLACE = 1e-10


def default_tolerance(atoms: int) -> float:
    """In Ha for each atom. Forces converge as its root, and in a small cell few share the error."""
    return float(np.clip(2e-10 * atoms, 2e-9, 5e-9))


class BornOppenheimer:
    """With `trajectory`, the positions come in equal time steps, and the rank never changes."""

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        *,
        sources: Mapping[str, PseudoSource] | None = None,
        observer: Observer | None = None,
        trajectory: bool = False,
        sizes: Sizes | None = None,
    ) -> None:
        self.structure, self.settings = structure, settings
        self.sources = dict(sources or find_sources(structure.species, settings))
        sizes = sizes or plan(structure, settings, self.sources)
        require_memory(sizes)
        self._model = Model(structure, settings, self.sources, sizes)
        self._observer, self._trajectory = observer, trajectory
        self._tolerance = settings.tolerance or default_tolerance(len(structure))
        self._history: list[Frame] = []
        self._exchange: dict[str, Any] = {}
        self._guide: BornOppenheimer | None = None
        self._guide_history: list[Frame] = []
        self._interrupted: tuple[Structure, Status] | None = None
        self._warned = False

    def semilocal(self) -> "BornOppenheimer":
        """An engine for the cheap force of multiple time steps."""
        functional = self._model.functional
        settings = self.settings.replace(
            xc=functional.semilocal().name,
            exact_fraction=None,
            omega=None,
            dispersion_scale=functional.d2_scale if self.settings.dispersion else None,
        )
        return BornOppenheimer(
            self.structure,
            settings,
            sources=self.sources,
            observer=self._observer,
            trajectory=self._trajectory,
            sizes=self._model.sizes,  # with the same spare bands, its orbitals can guide ours
        )

    def guide_with(self, cheap: "BornOppenheimer") -> None:
        """Start from the orbitals of `cheap`, whenever it has just been at the same positions."""
        self._guide = cheap

    def evaluate(self, positions: np.ndarray) -> Result:
        structure, model, timer = self.structure.moved_to(positions), self._model, Timer()
        with one_blas_thread(), timer("setup"):
            terms, exchange = model.terms(structure), None
            if model.functional.exact_fraction:
                arguments = (len(structure), timer, self._trajectory, self._exchange)
                exchange = Exchange(model.basis, model.functional, self.settings, *arguments)
            converged, stages = self._converge(structure, terms, exchange, timer)
            with timer("energy and forces"):
                result = result_of(model, structure, terms, exchange, converged, stages, {})
            self._remember(self._frame(structure, converged))
        self._exchange = exchange.snapshot() if exchange else {}
        self._interrupted = None
        self._warned = self._warned or warn_of_filling(result, bool(self.settings.smearing))
        return replace(result, seconds=timer.seconds)

    def snapshot(self, unfinished: bool = False) -> dict[str, Any]:
        """All that `restore` needs. With `unfinished`, an SCF that was interrupted counts too."""
        history, guides = self._history, self._guide_history
        if unfinished and self._interrupted:
            history, guides = [self._frame(*self._interrupted)], []
        choices = {f"exchange_{name}": value for name, value in self._exchange.items()}
        return flatten("history", history) | flatten("guide", guides) | choices

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        slots = self._model.basis.slots
        self._history = unflatten("history", snapshot, slots)
        self._guide_history = unflatten("guide", snapshot, slots)
        self._exchange = {
            name.removeprefix("exchange_"): value
            for name, value in snapshot.items()
            if name.startswith("exchange_")
        }

    def _converge(
        self, structure: Structure, terms: Terms, exchange: Exchange | None, timer: Timer
    ) -> tuple[Converged, list[str]]:
        model, atoms = self._model, len(structure)
        mixer = DensityMixer(model.basis.density, model.basis.spins, bool(self.settings.smearing))
        tolerance, filling = self._tolerance * atoms, model.sizes.filling
        problem = Problem(model.basis, filling, mixer, tolerance, timer, self._trajectory)
        rough = terms.replacing(model.semilocal(structure, model.functional.semilocal()))
        scf = converge(problem, terms, self._start(structure), exchange, rough)
        stages: list[str] = []
        while True:
            try:
                status = next(scf)
            except StopIteration as finished:
                return finished.value, stages
            stages.append(status.stage)
            self._interrupted = structure, status
            error = status.error / atoms
            if len(stages) > self.settings.max_iterations or not np.isfinite(error):
                raise ConvergenceError(self._failure(status))
            logger.debug("%s %d: %.10f Ha, %.1e", status.stage, len(stages), status.energy, error)
            if self._observer:
                progress = (
                    status.builds,
                    status.energy,
                    error,
                    self._tolerance,
                    dict(timer.seconds),
                )
                self._observer(ScfProgress(status.stage, len(stages), *progress))

    def _failure(self, status: Status) -> str:
        remedy = "Raise max_iterations or tolerance"
        if not self.settings.smearing:
            remedy += "; if the gap is small or closed, set smearing"
        builds = f" and {status.builds} exchange builds" if status.builds else ""
        return (
            f"The SCF did not converge in {self.settings.max_iterations} iterations{builds}: its "
            f"error is about {status.error / len(self.structure):.1e} Ha/atom, and the tolerance "
            f"{self._tolerance:.1e}. {remedy}."
        )

    def _start(self, structure: Structure) -> Start:
        positions, history, guide = (
            structure.positions,
            self._history,
            self._guiding(structure.positions),
        )
        if history and _distance(history[0], positions) < _SAME_PLACE:
            frames, weights = history[:1], [1.0]
        elif guide:
            # What the hybrid adds to the cheap orbitals changes far less than either does.
            known = extrapolation.predictor(len(self._guide_history)) if self._guide_history else []
            frames = [guide, *history[: len(known)], *self._guide_history]
            weights = [1.0, *known, *(-weight for weight in known)]
        elif history and (self._trajectory or _distance(history[0], positions) < _TOO_FAR):
            length = (
                len(history)
                if self._trajectory
                else extrapolation.usable_length(history, positions)
            )
            frames, weights = history[:length], extrapolation.predictor(length)
        else:
            return atomic_start(self._model, structure)
        channels, deformation = extrapolation.blend(frames, weights)
        slots = self._model.basis.slots
        channels = [replace(each, slot=slot) for each, slot in zip(channels, slots, strict=True)]
        return Start(channels, deformation + atomic_density(self._model, structure), cold=False)

    def _guiding(self, positions: np.ndarray) -> Frame | None:
        frames = self._guide._history if self._guide else []
        return frames[0] if frames and _distance(frames[0], positions) < _SAME_PLACE else None

    def _frame(self, structure: Structure, reached: Converged | Status) -> Frame:
        state = reached.iteration
        deformation = state.following - atomic_density(self._model, structure)
        return Frame(structure.positions, state.channels, deformation)

    def _remember(self, frame: Frame) -> None:
        again = bool(self._history) and _distance(self._history[0], frame.positions) < _SAME_PLACE
        self._history = [frame, *self._history[again:]][: extrapolation.DEPTH]
        guide = self._guiding(frame.positions)
        if guide:
            self._guide_history = [guide, *self._guide_history[again:]][: extrapolation.DEPTH]
        elif not again:
            self._guide_history = []


def _distance(frame: Frame, positions: np.ndarray) -> float:
    return float(np.linalg.norm(frame.positions - positions, axis=1).max())
