"""How the electrons fill the bands."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, erfc, expit

from daskisdf.basis.wavefunctions import Wavefunctions

_EXACT = 1e-12
# In a gap, the count of cold smearing may miss the electrons by this much at its best.
_NEAR_MISS = 1e-2


@dataclass(frozen=True)
class Smearing:
    """Functions of x = (Fermi level - eigenvalue) / width. At zero width, E = F + share TS."""

    occupation: Callable[[np.ndarray], np.ndarray]
    entropy: Callable[[np.ndarray], np.ndarray]
    share: float


def _gauss(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2)) / math.sqrt(math.pi)


SMEARINGS = {
    "fermi-dirac": Smearing(expit, lambda x: entr(expit(x)) + entr(expit(-x)), 1 / 2),
    "gaussian": Smearing(lambda x: erfc(-x) / 2, lambda x: _gauss(x) / 2, 1 / 2),
    "methfessel-paxton": Smearing(
        lambda x: (erfc(-x) + x * _gauss(x)) / 2, lambda x: (1 - 2 * x**2) * _gauss(x) / 4, 1 / 3
    ),
    "marzari-vanderbilt": Smearing(
        lambda x: erfc(0.5**0.5 - x) / 2 + 0.5**0.5 * _gauss(x - 0.5**0.5),
        lambda x: (0.5 - 0.5**0.5 * x) * _gauss(x - 0.5**0.5),
        0.0,
    ),
}


@dataclass(frozen=True, eq=False)
class Occupations:
    """`values` run from 0 to 1, by spin and k-point, and band. `entropy` is -TS, in Ha.

    There are two `fermi_levels`, in Ha, if each spin has its own count of electrons.
    """

    values: np.ndarray
    fermi_levels: tuple[float, ...]
    entropy: float


@dataclass(frozen=True)
class OccupationScheme:
    """`electrons` has one count that the spins share, or one per spin. `width` is in Ha."""

    electrons: tuple[float, ...]
    smearing: str | None
    width: float

    def occupy(self, psi: Wavefunctions) -> Occupations:
        """The occupations at the ascending eigenvalues of `psi`. Buffer bands stay empty."""
        pools, eigenvalues = len(self.electrons), psi.eigenvalues
        parts = (np.split(each, pools) for each in (eigenvalues[:, : psi.bands], psi.weights))
        values, levels, entropies = zip(*map(self._fill, self.electrons, *parts), strict=True)
        buffer = ((0, 0), (0, eigenvalues.shape[1] - psi.bands))
        return Occupations(np.pad(np.concatenate(values), buffer), levels, sum(entropies))

    def zero_width_energy(self, free_energy: float, entropy: float) -> float:
        return free_energy - (SMEARINGS[self.smearing].share * entropy if self.smearing else 0)

    def _fill(
        self, electrons: float, eigenvalues: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        if not self.smearing or not electrons:
            values = np.zeros_like(eigenvalues)
            values[:, : round(electrons / weights.sum())] = 1
            return values, middle_of_gap(eigenvalues, values > 0), 0.0
        smearing, width = SMEARINGS[self.smearing], self.width

        def excess(level: float, shape: Smearing = smearing) -> float:
            values = shape.occupation((level - eigenvalues) / width)
            return float(weights @ values.sum(axis=1)) - electrons

        steady = smearing if self.smearing == "fermi-dirac" else SMEARINGS["gaussian"]
        ends = eigenvalues.min() - 50 * width, eigenvalues.max() + 50 * width
        level = _root(lambda mu: excess(mu, steady), *ends)
        if steady is not smearing:
            level = _nearest_root(excess, level, width / 16)
        x = (level - eigenvalues) / width
        values, entropies = smearing.occupation(x), smearing.entropy(x)
        tails = abs(values - values.round())
        if abs(missed := excess(level)) > _EXACT and tails.any():
            # The tails give back what they hold too much, at the entropy that keeps F stationary.
            change = -missed * tails / (weights @ tails.sum(axis=1))
            values, entropies = values + change, entropies - x * change
        return values, level, -width * float(weights @ entropies.sum(axis=1))


def levelled(psi: Wavefunctions, occupations: Occupations, window: float) -> np.ndarray:
    """The occupations, made equal among all states within `window` Ha of their Fermi level.

    Exchange lowers whatever is occupied. Built on these, it leaves the order to the functional.
    """
    levels = occupations.fermi_levels
    values, arrays = (
        occupations.values.copy(),
        (psi.eigenvalues, psi.electrons, psi.weights[:, None]),
    )
    pools = (np.split(each, len(levels)) for each in (values, *arrays))
    for level, own, eigenvalues, electrons, weights in zip(levels, *pools, strict=True):
        if (near := abs(eigenvalues - level) < window).any():
            own[near] = electrons[near].sum() / (weights * near).sum()
    return values


def band_edges(eigenvalues: np.ndarray, occupied: np.ndarray) -> tuple[float, float]:
    """The highest `occupied` eigenvalue and the lowest other one; infinite if there is none."""
    return eigenvalues[occupied].max(initial=-np.inf), eigenvalues[~occupied].min(initial=np.inf)


def middle_of_gap(eigenvalues: np.ndarray, occupied: np.ndarray) -> float:
    """The Fermi level between the `band_edges`, or just beside the only one."""
    top, bottom = band_edges(eigenvalues, occupied)
    if np.isfinite(bottom - top):
        return float(top + bottom) / 2
    return float(top + 1e-8 if np.isfinite(top) else bottom - 1e-8)


def _nearest_root(excess: Callable[[float], float], start: float, step: float) -> float:
    """The Fermi level for a count that does not rise steadily, from the Gaussian's at `start`.

    Such a count has false roots just inside the edges of a gap. The true level is the nearest
    minimum of |excess|.
    """
    from scipy.optimize import brentq, minimize_scalar  # slow to import, and seldom needed

    if abs(first := excess(start)) <= _EXACT:
        return start
    here, move = start, step if abs(excess(start + step)) < abs(excess(start - step)) else -step
    while abs(excess(here + move)) < abs(excess(here)) and excess(here + move) * first > 0:
        here += move
    for end in (here + move, here - move):
        if excess(end) * first <= 0:
            return brentq(excess, here, end, xtol=1e-14 * step)
    best = minimize_scalar(lambda x: abs(excess(here + x * step)), bounds=(-1, 1))
    if best.fun < _NEAR_MISS:
        return here + best.x * step
    while excess(start - step) > 0 or excess(start + step) < 0:
        step *= 2
    return _root(excess, start - step, start + step)


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    """The middle of the stretch where `rising` is zero, which in an insulator is the gap."""

    def crossing(value: float) -> float:
        below, above = low, high
        for _ in range(60):
            middle = (below + above) / 2
            below, above = (middle, above) if rising(middle) < value else (below, middle)
        return middle

    return (crossing(-_EXACT) + crossing(_EXACT)) / 2
