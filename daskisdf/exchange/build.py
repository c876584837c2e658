"""What every way of applying exchange hands back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import dask.array as da
import numpy as np

from daskisdf.basis.wavefunctions import Orbitals, Wavefunctions
from daskisdf.exchange.kernel import Interaction
from daskisdf.isdf.pairs import Pairs
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import sum_blocks
from daskisdf.parallel.kernels import widened
from daskisdf.parallel.layouts import Layout


@dataclass(frozen=True, eq=False)
class Build:
    """K times the orbitals of each spin and k-point, in Ha, with the mixing fraction.

    While not `settled`, the method is still to change, and the SCF may not end. `changed` says
    that it did since the build before.
    """

    k_psi: list[da.Array]
    settled: bool = True
    changed: bool = False


class SpinFit(Protocol):
    """The fit of the pairs of one spin's orbitals at given points, and what follows from it."""

    def __init__(
        self,
        by_kpoint: Sequence[Orbitals],
        pairs: Pairs,
        points: np.ndarray,
        interaction: Interaction,
        layout: Layout,
    ) -> None: ...

    @staticmethod
    def pairs_of(by_kpoint: Sequence[Orbitals], interaction: Interaction, layout: Layout) -> Pairs:
        """The pairs to fit, on the exchange grid."""

    def apply(self, robust: bool = True) -> list[da.Array]:
        """K times the orbitals of each k-point; if `robust`, right to second order between them."""

    def stress(self) -> np.ndarray:
        """That of the robust fit's energy, in Ha/bohr^3."""

    def residuals(self, probes: int, seed: int) -> np.ndarray:
        """Each probe's estimate of 1/2 sum f_i f_j (r_ij|v|r_ij); r is what the fit misses."""


class ExchangeMethod(Protocol):
    def build(self, psi: Wavefunctions, may_be_last: bool = True) -> Build:
        """K times `psi`. Unless it `may_be_last` in the SCF, its energy can be rough."""

    def stress(self, psi: Wavefunctions) -> np.ndarray:
        """The 3 x 3 stress in Ha/bohr^3, before any average over the group."""

    def finish(self) -> tuple[float, dict[str, Any]]:
        """End an SCF: the correction to the last build's energy, and its fields of the report."""

    def snapshot(self) -> dict[str, Any]: ...


def exchange_energy(psi: Iterable[Orbitals], k_psi: Sequence[da.Array]) -> float:
    """1/2 sum_n f_n <psi_n|K|psi_n>, in Ha."""
    pairs = zip((each.coefficients for each in psi), k_psi, strict=True)
    sums = np.array(evaluate([sum_blocks("energy", _diagonals, *each) for each in pairs]))
    # Rounding leaves the norms a little off one, and the energy is quartic in the orbitals.
    return float(np.vdot([each.electrons for each in psi], sums[:, 0] / sums[:, 1] ** 2)) / 2


def _diagonals(psi: np.ndarray, k_psi: np.ndarray) -> np.ndarray:
    psi = widened(psi)
    return np.array([np.vecdot(psi, widened(each)).real for each in (k_psi, psi)])
