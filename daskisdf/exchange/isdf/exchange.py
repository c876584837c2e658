"""ISDF exchange through an SCF and along a trajectory: its rank, its points and its error."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions, has_empty_bands
from daskisdf.exchange.build import Build, SpinFit
from daskisdf.exchange.isdf.rank import RankSearch
from daskisdf.exchange.kernel import Interaction
from daskisdf.isdf.kmeans import kmeans_points
from daskisdf.isdf.pairs import Pairs
from daskisdf.isdf.qrcp import qrcp_points
from daskisdf.parallel.algebra import overlap
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import map_blocks
from daskisdf.parallel.layouts import Layout
from daskisdf.progress import Timer
from daskisdf.settings import Settings

logger = logging.getLogger(__name__)

# For choosing the rank and watching the error, if the energy is to stay uncorrected.
_WATCHING_PROBES = 16
# A fit with so few points is cheap: the search goes on within one build, and never downwards.
_FEW_POINTS = 300
# Empty bands raise the error of the forces for a given error of the energy, and most in the
# smallest systems. The automatic rank then meets the tolerance this many times over.
_EMPTY_BANDS_MARGIN, _FEW_POINTS_MARGIN = 2, 5
# An automatic rank for dynamics meets the tolerance this many times over. The fit's error pulls
# atoms back to where the points were placed, and each move of the points loses that energy.
_DYNAMICS_MARGIN = 12
# Points move when the error has grown by this factor, unless it is still far below the tolerance.
_GROWTH, _HARMLESS = 1.5, 0.25
# In a liquid the error grows faster than linearly, so earlier moves lose less energy in all.
_GROWTH_IN_DYNAMICS = 1.1


@dataclass(frozen=True)
class FitError:
    """How far a fitted energy is from the exact one, in Ha for the whole cell."""

    size: float
    bar: float


class IsdfExchange:
    """Points stay fixed through an SCF, which would not converge otherwise, and for as long after
    as they fit. An automatic rank is found during the first SCF, whose early builds can be rough.
    With `dynamics` it is higher and never changes after that.
    """

    def __init__(
        self,
        kind: type[SpinFit],
        interaction: Interaction,
        layout: Layout,
        settings: Settings,
        atoms: int,
        timer: Timer,
        dynamics: bool,
        saved: Mapping[str, Any],
    ) -> None:
        self._interaction, self._layout, self._settings = interaction, layout, settings
        self._atoms, self._timer, self._dynamics = atoms, timer, dynamics
        self._kind = kind
        self._tolerance = settings.fit_tolerance * atoms / (_DYNAMICS_MARGIN if dynamics else 1)
        self._points: np.ndarray | None = saved.get("points")
        self._placed_error: float | None = saved.get("placed_error")
        self._search: RankSearch | None = None
        self._rank: float = saved.get("rank", settings.rank)
        if settings.rank == "auto" and self._placed_error is None:
            self._search = RankSearch(self._tolerance)
            self._rank, self._points = self._search.rank, None
        self._by_kpoint: Sequence[Orbitals] = ()
        self._fits: list[SpinFit] = []
        self._k_psi: list[Any] = []

    def build(self, psi: Wavefunctions) -> Build:
        first_of_scf = not self._fits
        spins = psi.by_spin()
        active = [same for same in spins if _occupied(same)]
        with self._timer("exchange"):
            pairs = [self._kind.pairs_of(same, self._interaction, self._layout) for same in active]
        changed = self._points is None
        self._refit(active, pairs, move=changed)
        if first_of_scf and not changed and self._no_longer_fits():
            logger.info("The interpolation points follow the atoms.")
            self._refit(active, pairs, move=True)
            self._placed_error, changed = None, True
            if self._settings.rank == "auto" and not self._dynamics:
                self._search = RankSearch(self._tolerance, self._rank)
        while self._search and not self._step_search(self._search, pairs, psi):
            if self._count(pairs, self._rank) > _FEW_POINTS:
                break  # this build may be rough, and the next one tries the new rank
            self._refit(active, pairs, move=True)
            changed = True
        with self._timer("exchange"):
            fits = iter(self._fits)
            self._k_psi = [
                array
                for same in spins
                for array in (next(fits).apply() if same in active else _zeros(same))
            ]
        self._by_kpoint = psi.orbitals
        return Build(self._k_psi, self._search is None, changed)

    def finish(self) -> tuple[float, dict[str, Any]]:
        error, corrected = self._error(self._settings.probes), self._settings.probes > 0
        if self._placed_error is None:
            self._placed_error = error.size
        correction = self._robust_shift() - error.size if corrected else 0.0
        self._fits, self._by_kpoint, self._k_psi = [], (), []
        assert self._points is not None
        return correction, {
            "rank": self._rank,
            "points": len(self._points),
            "fit_error": error.size / self._atoms,
            "fit_error_bar": error.bar / self._atoms,
            "corrected": corrected,
        }

    def snapshot(self) -> dict[str, Any]:
        if self._placed_error is None:
            return {}
        return {"rank": self._rank, "points": self._points, "placed_error": self._placed_error}

    def _refit(self, spins: list[list[Orbitals]], pairs: list[Pairs], move: bool) -> None:
        self._fits = []  # frees the old vectors first
        if move or self._points is None:
            with self._timer("interpolation points"):
                self._points = self._choose_points(pairs)
        with self._timer("fit"):
            self._fits = [
                self._kind(same, each, self._points, self._interaction, self._layout)
                for same, each in zip(spins, pairs, strict=True)
            ]

    def _choose_points(self, pairs: list[Pairs]) -> np.ndarray:
        settings, pw = self._settings, self._interaction.pairs
        count = self._count(pairs, self._rank)
        if settings.points == "qrcp":
            return np.unique(np.concatenate([qrcp_points(p, count, settings.seed) for p in pairs]))
        weights = np.sum([each.weights(settings.weight) for each in pairs], axis=0)
        start = self._points if self._points is not None and len(self._points) == count else None
        arguments = (pw.shape, pw.cell, count, settings.seed, self._layout, start)
        return kmeans_points(weights, *arguments)

    def _count(self, pairs: list[Pairs], rank: float) -> int:
        # Exactly as many points as pairs would fit exactly, but only until the atoms move, and
        # symmetry can make them dependent. The ridge takes care of the spare ones.
        most = min(2 * max(each.distinct for each in pairs) + 8, self._interaction.pairs.points)
        return max(1, round(min(rank * max(each.mean_size for each in pairs), most)))

    def _step_search(self, search: RankSearch, pairs: list[Pairs], psi: Wavefunctions) -> bool:
        """Whether this rank is the one. If not, the next build has another, and new points."""
        error = self._error(_WATCHING_PROBES).size
        logger.debug("rank %g: fit error %.2e Ha/atom", self._rank, error / self._atoms)
        at_limit = self._count(pairs, self._rank) == self._count(pairs, math.inf)
        few = self._count(pairs, self._rank) <= _FEW_POINTS
        if not self._dynamics:
            if has_empty_bands(psi.occupations):
                error *= _FEW_POINTS_MARGIN if few else _EMPTY_BANDS_MARGIN
            elif not few:
                error *= search.margin_for_forces(error)
        if (few and error <= self._tolerance) or search.accepts(error, at_limit):
            self._search = None
            return True
        self._rank, self._points = search.rank, None
        return False

    def _no_longer_fits(self) -> bool:
        if self._placed_error is None:
            return True
        growth = _GROWTH_IN_DYNAMICS if self._dynamics else _GROWTH
        limit = max(growth * self._placed_error, _HARMLESS * self._tolerance)
        if self._settings.rank == "auto" and not self._dynamics:
            limit = min(limit, 1.1 * max(self._tolerance, self._placed_error))
        return self._error(self._settings.probes).size > limit

    def _error(self, probes: int) -> FitError:
        probes = probes or _WATCHING_PROBES
        with self._timer("probes"):
            samples = np.sum([fit.residuals(probes, self._settings.seed) for fit in self._fits], 0)
        return FitError(float(samples.mean()), float(samples.std(ddof=1) / math.sqrt(probes)))

    def _robust_shift(self) -> float:
        """What turns the plain energy into the one whose error is exactly the residuals' energy."""
        with self._timer("probes"):
            energies = [fit.doubly_fitted_energy() for fit in self._fits]
            spins = sorted({each.spin for each in self._by_kpoint if _occupied([each])})
            return sum(
                self._plain_energy(spin) - energy
                for spin, energy in zip(spins, energies, strict=True)
                if energy is not None
            )

    def _plain_energy(self, spin: int) -> float:
        chosen = [
            (each, overlap(each.coefficients, k_psi))
            for each, k_psi in zip(self._by_kpoint, self._k_psi, strict=True)
            if each.spin == spin
        ]
        return sum(c.electrons @ matrix.diagonal().real for c, matrix in evaluate(chosen)) / 2


def _occupied(by_kpoint: Sequence[Orbitals]) -> bool:
    return any(each.sources.any() for each in by_kpoint)


def _zeros(by_kpoint: list[Orbitals]) -> list[Any]:
    return evaluate(
        [map_blocks("exchange", np.zeros_like, each.coefficients) for each in by_kpoint]
    )
