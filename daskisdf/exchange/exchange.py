"""Exact exchange, E = -(fraction / 2) sum_ij f_i f_j (ij|v|ji) within each spin.

It has no forces: the basis does not move.
"""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from daskisdf.basis.basis import Basis
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.exchange.build import Build, ExchangeMethod, SpinFit
from daskisdf.exchange.direct import DirectExchange
from daskisdf.exchange.isdf.exchange import IsdfExchange
from daskisdf.exchange.isdf.gamma import GammaFit
from daskisdf.exchange.isdf.kmesh import MeshFit
from daskisdf.exchange.isdf.local import LocalGammaFit, fits_locally
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.selection import cheaper_method, choose_cutoff, pair_waves
from daskisdf.functionals import Functional
from daskisdf.progress import Timer
from daskisdf.settings import Settings
from daskisdf.structure import Structure

logger = logging.getLogger(__name__)

# Beside its build, a fit's stress costs as if its rank were this many times as high: the direct
# one needs only half of each Poisson solve, and a fit has to be made anew.
_FITTED_STRESS = 2


def interaction_of(
    basis: Basis, functional: Functional, settings: Settings, cutoff: float
) -> Interaction:
    """The functional's interaction between pair densities up to `cutoff`, in Ha."""
    pairs, kernel = (
        pair_waves(basis, settings.ecut, cutoff),
        (functional.exact_fraction, functional.omega),
    )
    return Interaction(
        *(pairs, basis.mesh, *kernel, settings.ecut, settings.exchange_divergence),
        qpts=settings.qpts,
        long_range_fraction=functional.long_range_fraction,
        slab=settings.boundary == "slab",
    )


class Exchange:
    """Exact exchange through one SCF. What is `saved` of earlier ones overrides `method`."""

    name = "exact_exchange"

    def __init__(
        self,
        basis: Basis,
        functional: Functional,
        settings: Settings,
        method: str,
        structure: Structure,
        timer: Timer,
        trajectory: bool = False,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self._basis, self._settings = basis, settings
        self._interaction = partial(interaction_of, basis, functional, settings)
        self._structure, self._timer, self._trajectory = structure, timer, trajectory
        self._saved: dict[str, Any] = {"method": method, **(saved or {})}
        self._method: ExchangeMethod | None = None

    def build(self, psi: Wavefunctions, may_be_last: bool = True) -> Build:
        with self._timer("exchange"):
            self._method = self._method or self._choose(psi)
            return self._method.build(psi, may_be_last)

    def stress(self, psi: Wavefunctions) -> np.ndarray:
        """In Ha/bohr^3, and not symmetrised. Where the method is left open, by the cheaper one."""
        mesh, first = self._basis.mesh, psi.orbitals[0]
        if self._settings.exchange == "auto":
            dearer = 1 if len(mesh.group) > 1 else _FITTED_STRESS
            sizes = (first.bands, int(np.count_nonzero(first.sources)), first.plane_waves.real)
            rank, qpts = self._saved.get("rank"), self._settings.qpts
            if rank and cheaper_method(*sizes, dearer * rank, mesh, qpts) == "exact":
                interaction = self._interaction(self._saved["cutoff"])
                return DirectExchange(interaction, self._basis.layout).stress(psi)
        self._method = self._method or self._choose(psi)
        return self._method.stress(psi)

    def finish(self) -> tuple[float, dict[str, Any]]:
        """End an SCF: the correction to the last build's energy, and the fields of the report."""
        assert self._method is not None
        correction, details = self._method.finish()
        self._saved |= self._method.snapshot()
        method, cutoff = self._saved["method"], self._saved["cutoff"]
        names = ["exchange", "exchange_cutoff"] + ["rank"] * (method == "isdf")
        automatic = tuple(name for name in names if getattr(self._settings, name) == "auto")
        grid = self._interaction(cutoff).pairs.shape
        return correction, details | {
            "method": method,
            "cutoff": cutoff,
            "grid": grid,
            "automatic": automatic,
        }

    def snapshot(self) -> dict[str, Any]:
        """The choices and the points as of the last finished SCF."""
        return dict(self._saved)

    def _choose(self, psi: Wavefunctions) -> ExchangeMethod:
        settings, basis = self._settings, self._basis
        if "cutoff" not in self._saved:
            cutoff = 4 * settings.ecut
            if settings.exchange_cutoff == "auto":
                cutoff = choose_cutoff(
                    psi, self._interaction(cutoff), len(self._structure), settings.seed
                )
            elif not isinstance(settings.exchange_cutoff, str):
                cutoff = settings.exchange_cutoff
            self._saved["cutoff"] = cutoff
            method = {"exact": "direct", "isdf": "ISDF"}[self._saved["method"]]
            logger.info("Exchange: %s, with pair densities up to %g Ha.", method, cutoff)
        interaction = self._interaction(self._saved["cutoff"])
        if self._saved["method"] == "exact":
            return DirectExchange(interaction, basis.layout)
        arguments = (settings, self._structure, self._timer, self._trajectory, self._saved)
        return IsdfExchange(self._kind(psi), interaction, basis.layout, *arguments)

    def _kind(self, psi: Wavefunctions) -> type[SpinFit]:
        if not self._basis.mesh.is_gamma:
            return MeshFit
        return LocalGammaFit if fits_locally(self._settings, psi.orbitals[0].bands) else GammaFit
