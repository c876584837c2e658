"""Exact exchange as a term of the energy. It has no forces: the basis does not move."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from daskisdf.basis.state import Basis, Channel
from daskisdf.exchange.build import Build, ExchangeMethod, SpinFit
from daskisdf.exchange.choices import cheaper_method, choose_cutoff, pair_sphere
from daskisdf.exchange.exact import ExactExchange
from daskisdf.exchange.fitted import GammaFit
from daskisdf.exchange.interpolated import InterpolatedExchange
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.locally_fitted import LocalGammaFit, fits_locally
from daskisdf.exchange.mesh import MeshFit
from daskisdf.functionals import Functional
from daskisdf.progress import Timer
from daskisdf.settings import Settings

logger = logging.getLogger(__name__)

_TYPICAL_RANK_OF_DYNAMICS = 18.0


class Exchange:
    """The cutoff and the method are chosen at the first build, and kept from then on."""

    name = "exact_exchange"

    def __init__(
        self,
        basis: Basis,
        functional: Functional,
        settings: Settings,
        atoms: int,
        timer: Timer,
        trajectory: bool = False,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self._basis, self._functional, self._settings = basis, functional, settings
        self._atoms, self._timer, self._trajectory = atoms, timer, trajectory
        self._saved = dict(saved or {})
        self._method: ExchangeMethod | None = None

    def build(self, channels: Sequence[Channel]) -> Build:
        with self._timer("exchange"):
            self._method = self._method or self._choose(channels)
            return self._method.build(channels)

    def finish(self) -> tuple[float, dict[str, Any]]:
        """End an SCF: the correction to the last build's energy, and the fields of the report."""
        assert self._method is not None
        correction, details = self._method.finish()
        self._saved |= self._method.snapshot()
        method, cutoff = self._saved["method"], self._saved["cutoff"]
        names = ["exchange", "exchange_cutoff"] + ["rank"] * (method == "isdf")
        automatic = tuple(name for name in names if getattr(self._settings, name) == "auto")
        grid = self.interaction(cutoff).pairs.shape
        return correction, details | {
            "method": method,
            "cutoff": cutoff,
            "grid": grid,
            "automatic": automatic,
        }

    def snapshot(self) -> dict[str, Any]:
        """The choices and the points as of the last finished SCF."""
        return dict(self._saved)

    def interaction(self, cutoff: float) -> Interaction:
        settings, functional = self._settings, self._functional
        return Interaction(
            pair_sphere(self._basis, settings.ecut, cutoff),
            self._basis.mesh,
            functional.exact_fraction,
            functional.omega,
            settings.ecut,
            settings.exchange_divergence,
        )

    def _choose(self, channels: Sequence[Channel]) -> ExchangeMethod:
        settings, basis = self._settings, self._basis
        if "method" not in self._saved:
            cutoff = settings.exchange_cutoff
            if cutoff == "auto":
                full = self.interaction(4 * settings.ecut)
                cutoff = choose_cutoff(basis, channels, full, self._atoms, settings.seed)
            method = settings.exchange
            if method == "auto":
                dynamic = self._trajectory and settings.rank == "auto"
                rank = _TYPICAL_RANK_OF_DYNAMICS if dynamic else settings.rank
                method = cheaper_method(channels, rank, basis.mesh.size)
            cutoff = 4 * settings.ecut if cutoff == "full" else cutoff
            self._saved |= {"method": method, "cutoff": cutoff}
            logger.info("Exchange: %s, with pair densities up to %g Ha.", method, cutoff)
        interaction = self.interaction(self._saved["cutoff"])
        if self._saved["method"] == "exact":
            return ExactExchange(interaction, basis.layout)
        arguments = (settings, self._atoms, self._timer, self._trajectory, self._saved)
        return InterpolatedExchange(self._kind(channels), interaction, basis.layout, *arguments)

    def _kind(self, channels: Sequence[Channel]) -> type[SpinFit]:
        if not self._basis.mesh.is_gamma:
            return MeshFit
        return LocalGammaFit if fits_locally(self._settings, channels[0].bands) else GammaFit
