"""ISDF exchange through an SCF and along a trajectory: its rank, its points and its error."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskisdf.basis.grid import fractional_points
from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions, has_empty_bands
from daskisdf.exchange.build import Build, SpinFit
from daskisdf.exchange.isdf.kmesh import MeshFit
from daskisdf.exchange.isdf.rank import RANK, RankSearch
from daskisdf.exchange.kernel import Interaction
from daskisdf.isdf.clustering import snap
from daskisdf.isdf.kmeans import kmeans_centres
from daskisdf.isdf.pairs import Pairs
from daskisdf.isdf.qrcp import qrcp_points
from daskisdf.isdf.riding import carried_along
from daskisdf.isdf.symmetric import symmetric_points
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import map_blocks
from daskisdf.parallel.layouts import Layout
from daskisdf.progress import Timer
from daskisdf.settings import Settings
from daskisdf.structure import Structure

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class IsdfOptions:
    probes: int = 16  # that choose the rank, and watch the error of an uncorrected energy
    range_share: float = 0.1  # of the fit's tolerance, which a local fit may leave out of range
    rough_range_share: float = 3.0  # the same in the first build of a search
    # Fixed points move when the error has grown by this factor, and is no longer a harmless part
    # of the tolerance. An automatic rank, and QRCP's points in dynamics, allow less.
    growth: float = 1.5
    less_growth: float = 1.1
    harmless: float = 0.25
    tight: float = 1e-9  # a tolerance, in Ha per atom, below which no fit outlasts its build
    sweeps: tuple[int, int] = (10, 1)  # of K-means, at an automatic rank and in a step of dynamics
    # Of a step's sweep only this part is taken. More would lag behind the vibrations, as friction.
    relaxation: float = 0.02


ISDF = IsdfOptions()


class IsdfExchange:
    """Points stay fixed through an SCF, which would not converge otherwise.

    An automatic rank is found during the first SCF, whose early builds can be rough. In `dynamics`
    it never changes after that, and the centres of K-means ride with the atoms: the error of a fit
    pulls atoms towards its points, so points that lag behind act as friction. Otherwise the points
    stay for as long as they fit, which keeps finite differences smooth.
    """

    def __init__(
        self,
        kind: type[SpinFit],
        interaction: Interaction,
        layout: Layout,
        settings: Settings,
        structure: Structure,
        timer: Timer,
        dynamics: bool,
        saved: Mapping[str, Any],
    ) -> None:
        self._kind, self._layout, self._settings = kind, layout, settings
        self._structure, self._timer, self._dynamics = structure, timer, dynamics
        self._tolerance = settings.fit_tolerance * len(structure)
        self._interaction, self._negligible = interaction, 0.0
        self._symmetric = len(interaction.mesh.group) > 1
        self._points: np.ndarray | None = saved.get("points")
        self._placed_error: float | None = saved.get("placed_error")
        self._centres = self._carried_along(saved)
        self._search: RankSearch | None = None
        self._rank: float = saved.get("rank", settings.rank)
        if settings.rank == "auto" and self._placed_error is None:
            self._search = RankSearch(self._tolerance, saved.get("rank"), self._symmetric)
            self._rank, self._points = self._search.rank, None
        self._fits: list[Any] = []
        self._fresh_error: float | None = None  # of the fits, with the orbitals they were made for
        self._has_built, self._last_error = False, (math.nan, math.nan)

    def build(self, psi: Wavefunctions, may_be_last: bool = True) -> Build:
        first_of_scf, self._has_built = not self._has_built, True
        spins, pairs = self._pairs_of(psi)
        changed, empty_bands = self._points is None, has_empty_bands(psi.occupations)
        rough = (
            changed and not may_be_last and self._rank == RANK.first and self._search is not None
        )
        self._negligible = (ISDF.rough_range_share if rough else ISDF.range_share) * self._tolerance
        rides = first_of_scf and self._dynamics and self._centres is not None
        if stale := bool(self._fits) and len(self._fits) == len(spins):
            with self._timer("fit"):
                for fit, same, each in zip(self._fits, spins, pairs, strict=True):
                    fit.take(same, each)
        else:
            self._refit(spins, pairs, changed or rides, rides)
        if first_of_scf and not (changed or rides) and self._no_longer_fits():
            logger.info("The interpolation points follow the atoms.")
            self._refit(spins, pairs)
            self._placed_error, changed = None, True
            if self._settings.rank == "auto" and not self._dynamics:
                self._search = RankSearch(self._tolerance, self._rank, self._symmetric)
        while self._search and not self._step_search(self._search, pairs, empty_bands):
            if self._count(pairs, self._rank) > RANK.few_points and not self._symmetric:
                break  # this build may be rough, and the next one tries the new rank
            self._refit(spins, pairs)
            changed = True
        if settled := may_be_last and self._search is None:
            limit = max(ISDF.growth * (self._fresh_error or 0), ISDF.harmless * self._tolerance)
            self._last_error = self._error(self._settings.probes)
            if stale and self._last_error[0] > limit:
                self._refit(spins, pairs, move=False)
                self._last_error, changed = self._error(self._settings.probes), True
        fits = iter(self._fits)
        k_psi = [
            array
            for same in psi.by_spin()
            for array in (
                next(fits).apply(settled or empty_bands) if same in spins else _zeros(same)
            )
        ]
        if self._keeps_fits(psi):
            for fit in self._fits:
                fit.release()
        else:
            self._fits = []  # they are larger than the orbitals
        return Build(k_psi, settled, changed)

    def stress(self, psi: Wavefunctions) -> np.ndarray:
        self._negligible = ISDF.range_share * self._tolerance
        self._refit(*self._pairs_of(psi), move=False)
        fits, self._fits = self._fits, []
        return np.sum([fit.stress() for fit in fits], axis=0)

    def finish(self) -> tuple[float, dict[str, Any]]:
        self._fits = []
        (error, bar), atoms = self._last_error, len(self._structure)
        corrected = self._settings.probes > 0
        self._placed_error = error if self._placed_error is None else self._placed_error
        assert self._points is not None
        return -error * corrected, {
            "rank": self._rank,
            "points": len(self._points),
            "fit_error": error / atoms,
            "fit_error_bar": bar / atoms,
            "corrected": corrected,
        }

    def snapshot(self) -> dict[str, Any]:
        if self._placed_error is None:
            return {}
        riding = {"centres": self._centres, "atoms": self._structure.positions}
        saved = {"rank": self._rank, "points": self._points, "placed_error": self._placed_error}
        return saved | (riding if self._centres is not None else {})

    def _pairs_of(self, psi: Wavefunctions) -> tuple[list[list[Orbitals]], list[Pairs]]:
        """The orbitals of each spin that has electrons, and their pairs."""
        spins = [same for same in psi.by_spin() if any(each.sources.any() for each in same)]
        return spins, [self._kind.pairs_of(x, self._interaction, self._layout) for x in spins]

    def _keeps_fits(self, psi: Wavefunctions) -> bool:
        """Theta of a mesh is small, and fits the later orbitals of an SCF about as well."""
        tight = (self._settings.tolerance or math.inf) < ISDF.tight or not psi.single
        known = self._fresh_error is not None and self._search is None
        return self._kind is MeshFit and known and not tight

    def _carried_along(self, saved: Mapping[str, Any]) -> np.ndarray | None:
        """The saved centres of K-means, moved as the atoms have moved since."""
        pw, positions = self._interaction.pairs, self._structure.positions
        if "points" not in saved or self._settings.points == "qrcp" or self._symmetric:
            return None
        if "centres" not in saved:
            return fractional_points(pw.shape, saved["points"]) @ pw.cell
        return carried_along(saved["centres"], saved["atoms"], positions, pw.cell)

    def _refit(
        self,
        spins: list[list[Orbitals]],
        pairs: list[Pairs],
        move: bool = True,
        rides: bool = False,
    ) -> None:
        self._fits, self._fresh_error = [], None
        if move or self._points is None:
            with self._timer("interpolation points"):
                self._points = self._choose_points(pairs, rides)
        interaction = replace(self._interaction, negligible=self._negligible)
        with self._timer("fit"):
            self._fits = [
                self._kind(same, each, self._points, interaction, self._layout)
                for same, each in zip(spins, pairs, strict=True)
            ]

    def _choose_points(self, pairs: list[Pairs], rides: bool) -> np.ndarray:
        settings, pw, start = self._settings, self._interaction.pairs, self._centres
        count = len(start) if rides and start is not None else self._count(pairs, self._rank)
        grid = self._interaction.grid if self._symmetric else None
        if settings.points == "qrcp":
            orbits = grid.first[grid.order] if grid else None
            columns = np.concatenate([qrcp_points(p, count, settings.seed, orbits) for p in pairs])
            return np.unique(grid.order[columns] if grid else columns)
        weights = np.sum([each.weights(settings.weight) for each in pairs], axis=0)
        start = start if start is not None and len(start) == count else None
        sweeps = ISDF.sweeps[rides] if rides or settings.rank == "auto" else None
        if grid:
            return symmetric_points(weights, grid, pw.cell, count, sweeps)
        arguments = (count, settings.seed, self._layout, start, sweeps)
        self._centres = kmeans_centres(weights, pw.shape, pw.cell, *arguments)
        if rides and start is not None:
            self._centres = start + ISDF.relaxation * (self._centres - start)
        return snap(self._centres, pw.shape, pw.cell)

    def _count(self, pairs: list[Pairs], rank: float) -> int:
        # Exactly as many points as pairs would fit exactly, but only until the atoms move, and
        # symmetry can make them dependent. The ridge takes care of the spare ones.
        most = min(2 * max(each.distinct for each in pairs) + 8, self._interaction.pairs.points)
        return max(1, round(min(rank * max(each.mean_size for each in pairs), most)))

    def _step_search(self, search: RankSearch, pairs: list[Pairs], empty_bands: bool) -> bool:
        """Whether this rank is the one. If not, the next build has another, and new points."""
        error, count = self._error(ISDF.probes)[0], self._count(pairs, self._rank)
        logger.debug("rank %g: fit error %.2e Ha/atom", self._rank, error / len(self._structure))
        few = count <= RANK.few_points and not self._symmetric
        at_limit = count == self._count(pairs, math.inf)
        margin, group = search.margin(error, few, empty_bands), self._interaction.mesh.symmetry
        if self._symmetric and group.allows_forces(self._structure):
            margin = RANK.symmetric_margin
        if self._symmetric and group.allows_shear(self._structure.cell):
            margin = max(margin, (RANK.dense * len(self._structure) / self._structure.volume) ** 2)
        if search.accepts(error * margin, few, at_limit):
            self._search = None
            return True
        self._rank, self._points = search.rank, None
        return False

    def _no_longer_fits(self) -> bool:
        if (placed := self._placed_error) is None:
            return True
        growth = ISDF.less_growth if self._dynamics else ISDF.growth
        limit = max(growth * placed, ISDF.harmless * self._tolerance)
        if self._settings.rank == "auto":
            limit = min(limit, ISDF.less_growth * max(self._tolerance, placed))
        return self._error(self._settings.probes)[0] > limit

    def _error(self, probes: int) -> tuple[float, float]:
        """How far the fitted energy is above the direct one, and the error bar of that, in Ha."""
        probes = probes or ISDF.probes
        with self._timer("probes"):
            samples = np.sum([fit.residuals(probes, self._settings.seed) for fit in self._fits], 0)
        self._fresh_error = self._fresh_error or float(samples.mean())
        return float(samples.mean()), float(samples.std(ddof=1) / math.sqrt(probes))


def _zeros(by_kpoint: list[Orbitals]) -> list[Any]:
    return evaluate([map_blocks("exchange", np.zeros_like, x.coefficients) for x in by_kpoint])
