"""The Born-Oppenheimer surface: energy and forces at given positions, with warm starts."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskisdf.basis.kpoints import KPoints
from daskisdf.errors import ConvergenceError
from daskisdf.exchange.exchange import Exchange
from daskisdf.functionals import semilocal_settings
from daskisdf.hamiltonian.operator import Operator
from daskisdf.parallel.execution import evaluate, one_blas_thread
from daskisdf.parallel.workers import using_threads
from daskisdf.progress import Observer, Timer
from daskisdf.pseudo import PseudoSource, find_sources
from daskisdf.scf.calculation import Calculation, Converged
from daskisdf.scf.degeneracy import BrokenSymmetryError
from daskisdf.scf.extrapolation import Frame, History
from daskisdf.scf.guess import atomic_guess
from daskisdf.scf.monitor import Monitor, StalledError
from daskisdf.scf.outcome import result_of, with_stress
from daskisdf.scf.result import Result
from daskisdf.scf.setup import Setup
from daskisdf.scf.sizes import Sizes, default_tolerance, mesh_of, plan, require_memory, saved_mesh
from daskisdf.scf.stability import Check, is_better
from daskisdf.scf.start import Start
from daskisdf.scf.warnings import Warnings
from daskisdf.settings import Settings
from daskisdf.structure import Structure

logger = logging.getLogger(__name__)


class BornOppenheimer:
    """A `Calculation` for each set of positions, started from those before it.

    With `trajectory`, the positions come in equal time steps, the rank never changes, and there is
    no symmetry. Otherwise each calculation has that of its own positions. `structure` has the last
    cell, which may be a strained one of that in which the plane waves were chosen.
    """

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        *,
        sources: Mapping[str, PseudoSource] | None = None,
        observer: Observer | None = None,
        trajectory: bool = False,
        sizes: Sizes | None = None,
        start: Start | None = None,
    ) -> None:
        settings = settings.replace(symmetry=False) if trajectory else settings
        self.structure, self.settings, self._first = structure, settings, structure
        self.sources = dict(sources or find_sources(structure.species, settings))
        sizes = sizes or plan(structure, settings, self.sources)
        require_memory(sizes)
        with using_threads(settings.threads):
            self.setup = Setup(structure, settings, self.sources, sizes)
        self.history = History()
        self._observer, self._trajectory, self._start = observer, trajectory, start
        self._exchange: dict[str, Any] = {}
        self._check: Check | None = None
        self._guide: BornOppenheimer | None = None
        self._running: Calculation | None = None
        self._asked_symmetry, self._warnings = settings.symmetry, Warnings(settings.open_axes)

    def semilocal(self) -> "BornOppenheimer":
        """The surface of the inner force of multiple time steps."""
        surface = BornOppenheimer(
            self._first.strained(self._unstrained),
            semilocal_settings(self.settings),
            sources=self.sources,
            observer=self._observer,
            trajectory=self._trajectory,
            sizes=self.setup.sizes,  # with the same buffer bands, its orbitals can guide ours
            start=self._start,
        )
        surface._first = self._first
        surface._strain(self.structure.cell)
        return surface

    def guide_with(self, semilocal: "BornOppenheimer") -> None:
        """Start from the orbitals of `semilocal`, whenever it has just been at the same place."""
        self._guide = semilocal

    def evaluate(
        self, positions: np.ndarray, cell: np.ndarray | None = None, *, stress: bool = False
    ) -> Result:
        """The ground state at `positions` in `cell`, by default the last one, both in bohr.

        The plane waves keep their Miller indices, so the stress is the energy's derivative.
        """
        with using_threads(self.settings.threads), one_blas_thread():
            if cell is not None:
                self._strain(cell)
            structure = self.structure.moved_to(positions)
            number, mesh = mesh_of(structure, self.settings, self._unstrained)
            self._use(mesh)
            self.setup.sizes = replace(self.setup.sizes, space_group=number)
            try:
                return self._evaluate(structure, stress or self.settings.stress)
            except BrokenSymmetryError:
                logger.warning(
                    "A degenerate level is partly filled, and the electrons have less symmetry "
                    "than the atoms. Starting afresh with symmetry=false."
                )
                self.settings, self.history = self.settings.replace(symmetry=False), History()
        return self.evaluate(positions, stress=stress)

    def renew_basis(self, cell: np.ndarray) -> None:
        """Go over to `cell` with the plane waves and the grid of its own, and the last orbitals."""
        if np.array_equal(cell, self._unstrained):
            self._strain(cell)
            return
        with using_threads(self.settings.threads), one_blas_thread():
            mesh = self.setup.basis.mesh
            self._use(mesh := replace(mesh, symmetry=mesh.symmetry.keeping(cell)))
            self._set_up(cell, cell, mesh)
            self.history = self.history.in_basis(self.setup.basis)
        # The cutoff and the points belong to the old grid. The search for the rank starts from it.
        self._exchange = {name: x for name, x in self._exchange.items() if name == "rank"}

    def with_stress(self, result: Result) -> Result:
        """The `result` of the last `evaluate`, with the stress."""
        frame, setup = self.history.frames[0], self.setup
        structure, timer = self.structure.moved_to(frame.positions), Timer()
        with using_threads(self.settings.threads), one_blas_thread():
            hamiltonian = setup.hamiltonian(structure, self._first_step).at(frame.psi.density())
            exchange = self._new_exchange(structure, timer)
            result = with_stress(result, hamiltonian, frame.psi, exchange, self.settings.open_axes)
        self._warnings.of_stress(result)
        return result

    def snapshot(self, unfinished: bool = False) -> dict[str, Any]:
        """All that `restore` needs. With `unfinished`, an SCF that was interrupted counts too."""
        history, running = self.history, self._running
        if unfinished and running and (state := running.monitor.last):
            cold = bool(running.exchange) and not state.hamiltonian.ace
            history = History((replace(Frame.of(self.setup, running.structure, state), cold=cold),))
        choices = {f"exchange_{name}": value for name, value in self._exchange.items()}
        if len(symmetry := self.setup.basis.mesh.symmetry) > 1:
            choices["symmetry_rotations"] = symmetry.rotations
            choices["symmetry_translations"] = symmetry.translations
        cells = {"cell": self.structure.cell, "unstrained_cell": self._unstrained}
        if any((each != self._first.cell).any() for each in cells.values()):
            choices |= cells
        if self.settings.symmetry != self._asked_symmetry:
            choices["symmetry_broken"] = True
        return history.saved() | choices | (self._check.saved() if self._check else {})

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        if snapshot.get("symmetry_broken"):
            self.settings = self.settings.replace(symmetry=False)
        cells = (np.array(snapshot.get(x, self._first.cell)) for x in ("unstrained_cell", "cell"))
        with using_threads(self.settings.threads):
            self._set_up(next(cells), next(cells), saved_mesh(self.settings, snapshot))
        self.history = History.load(self.setup, snapshot)
        self._check = Check.load(snapshot, self.structure)
        self._exchange = {
            name.removeprefix("exchange_"): value
            for name, value in snapshot.items()
            if name.startswith("exchange_")
        }

    @property
    def _first_step(self) -> Structure | None:
        return self._first if self._trajectory else None

    @property
    def _unstrained(self) -> np.ndarray:
        return self.setup.basis.density.unstrained_cell

    def _set_up(self, unstrained: np.ndarray, cell: np.ndarray, mesh: KPoints) -> None:
        """Take the plane waves of the cell `unstrained` at the points of `mesh`, in `cell`."""
        setup = self.setup
        if (unstrained != self._unstrained).any() or mesh != setup.basis.mesh:
            setup = Setup.planned(
                self._first.strained(unstrained), self.settings, self.sources, mesh
            )
        self.structure, self.setup = self._first.strained(cell), setup.strained(cell)
        self._running = None

    def _strain(self, cell: np.ndarray) -> None:
        if np.array_equal(cell, self.structure.cell):
            return
        deformation = np.linalg.solve(self.structure.cell, cell)
        self._set_up(self._unstrained, np.array(cell, float), self.setup.basis.mesh)
        self.history = self.history.in_basis(self.setup.basis)
        for name in self._exchange.keys() & {"centres", "atoms"}:
            self._exchange[name] = self._exchange[name] @ deformation

    def _use(self, mesh: KPoints) -> None:
        """Go over to the irreducible points of `mesh`, with the last orbitals."""
        if mesh.symmetry.is_like(self.setup.basis.mesh.symmetry):
            return
        self._set_up(self._unstrained, self.structure.cell, mesh)
        self.history = History(tuple(x.unfolded(self.setup.basis) for x in self.history.frames[:1]))
        self._exchange = {name: x for name, x in self._exchange.items() if name == "cutoff"}

    def _evaluate(self, structure: Structure, stress: bool) -> Result:
        positions, history = structure.positions, self.history
        guide = self._guide.history.at(positions) if self._guide else None
        if guide and guide.psi.basis.density != self.setup.basis.density:
            guide = None
        start, stored = history.predict(positions, guide, self._trajectory), None
        if self._start and not (start or history.frames):
            start = stored = self._start(self.setup, structure)
        self._start = None
        # Such a start may lead to another state than a cold one, wherever the atoms were.
        is_foreign = stored is not None and (not stored.cold or structure.moments.any())
        is_cold, stored = not start or bool(stored and stored.cold), None
        try:
            calculation, converged, result = self._solve(structure, start)
        except StalledError:
            if start is None:
                raise
            logger.warning("The last orbitals led to a state without a gap. Starting afresh.")
            start, history, is_cold = None, History(), True
            calculation, converged, result = self._solve(structure, None)
        check, doubt = self._check if start else None, False
        if start and (history.frames or is_foreign):
            last = history.frames[0].positions if history.frames else positions + np.inf
            check = check or Check.at(structure.moved_to(last))
            check, doubt = check.after(calculation, converged.state, result, self._trajectory)
        if doubt and (lower := self._lower_from_cold(structure, result)):
            (calculation, converged, result), history, check = lower, History(), None
        self._warnings.of_scf(calculation, converged, result, is_cold)
        if stress:
            with calculation.monitor.timer("stress"):
                parts = (converged.hamiltonian, converged.state.psi, calculation.exchange)
                result = with_stress(result, *parts, self.settings.open_axes)
            self._warnings.of_stress(result)
        frame, state = Frame.of(self.setup, structure, converged.state), converged.state
        # K psi holds the model's defect or not, so all frames must come from one inner loop.
        usual = state.mixed != bool(self.setup.sizes.past_steps)
        if self._trajectory and state.hamiltonian.ace and usual and not guide:
            k_psi = map(Operator.apply, state.hamiltonian.ace, state.psi.coefficients)
            frame = replace(frame, k_psi=evaluate(list(k_psi)))
        self.history = history.after(frame, guide)
        self._exchange = calculation.exchange.snapshot() if calculation.exchange else {}
        self._check, self._running = check or Check.at(structure), None
        return result

    def _new_exchange(self, structure: Structure, timer: Timer) -> Exchange | None:
        setup = self.setup
        if not setup.functional.is_hybrid:
            return None
        rest = (setup.sizes.exchange, structure, timer, self._trajectory, self._exchange)
        return Exchange(setup.basis, setup.functional, self.settings, *rest)

    def _solve(
        self, structure: Structure, start: Frame | None
    ) -> tuple[Calculation, Converged, Result]:
        setup, settings, atoms = self.setup, self.settings, len(structure)
        tolerance = settings.tolerance or default_tolerance(atoms)
        monitor = Monitor(settings, atoms, tolerance, self._observer)
        with monitor.timer("setup"):
            exchange = self._new_exchange(structure, monitor.timer)
            calculation = Calculation(setup, structure, exchange, monitor, self._first_step)
            self._running = calculation
            converged = calculation.run(
                start.guess(setup, structure) if start else atomic_guess(setup, structure)
            )
            with monitor.timer("energy and forces"):
                return calculation, converged, result_of(calculation, converged)

    def _lower_from_cold(
        self, structure: Structure, warm: Result
    ) -> tuple[Calculation, Converged, Result] | None:
        try:
            cold = self._solve(structure, None)
        except ConvergenceError as error:
            logger.warning("This may not be the ground state, and a cold start failed. %s", error)
            return None
        return cold if is_better(cold[2], warm) else None
