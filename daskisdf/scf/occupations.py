"""How the electrons fill the bands."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, erfc, expit

from daskisdf.basis.state import Slot

_ROOT_PI = math.sqrt(math.pi)


@dataclass(frozen=True)
class Smearing:
    """Functions of x = (Fermi level - level) / width. The energy at zero width is F + share TS."""

    occupation: Callable[[np.ndarray], np.ndarray]
    entropy: Callable[[np.ndarray], np.ndarray]
    share: float


def _gauss(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2)) / _ROOT_PI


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
class Filled:
    """Occupations from 0 to 1 for each channel and band. `entropy_term` is -TS."""

    occupations: np.ndarray
    fermi_level: float
    entropy_term: float


@dataclass(frozen=True)
class Filling:
    """`electrons` has one count that all channels share, or one for each spin."""

    electrons: tuple[float, ...]
    smearing: str | None
    width: float

    def fill(self, levels: np.ndarray, slots: Sequence[Slot]) -> Filled:
        """`levels` are indexed by channel and band, and ascend along the bands."""
        pools, spare = len(self.electrons), slots[0].spare
        levels, weights = levels[:, : levels.shape[1] - spare], [slot.weight for slot in slots]
        filled = [
            self._fill_pool(*pool)
            for pool in zip(
                np.split(levels, pools),
                np.split(np.array(weights), pools),
                self.electrons,
                strict=True,
            )
        ]
        return Filled(
            np.pad(np.concatenate([pool.occupations for pool in filled]), ((0, 0), (0, spare))),
            max(pool.fermi_level for pool in filled),
            sum(pool.entropy_term for pool in filled),
        )

    def zero_width_energy(self, free_energy: float, entropy_term: float) -> float:
        return free_energy - (SMEARINGS[self.smearing].share * entropy_term if self.smearing else 0)

    def _fill_pool(self, levels: np.ndarray, weights: np.ndarray, electrons: float) -> Filled:
        if not self.smearing or not electrons:
            count = round(electrons / weights.sum())
            occupations = np.zeros_like(levels)
            occupations[:, :count] = 1
            return Filled(occupations, float(levels[:, :count].max(initial=-np.inf)), 0.0)
        smearing = SMEARINGS[self.smearing]

        def excess(fermi_level: float, shape: Smearing) -> float:
            occupations = shape.occupation((fermi_level - levels) / self.width)
            return float(weights @ occupations.sum(axis=1)) - electrons

        # The count does not rise steadily for every shape; stay near the Gaussian's solution.
        steady = smearing if self.smearing == "fermi-dirac" else SMEARINGS["gaussian"]
        reach = 50 * self.width
        level = _root(lambda mu: excess(mu, steady), levels.min() - reach, levels.max() + reach)
        if steady is not smearing and abs(excess(level, smearing)) > _EXACT:
            reach = self.width / 8
            while excess(level - reach, smearing) > 0 or excess(level + reach, smearing) < 0:
                reach *= 2
            level = _root(lambda mu: excess(mu, smearing), level - reach, level + reach)
        x = (level - levels) / self.width
        entropy = float(weights @ smearing.entropy(x).sum(axis=1))
        return Filled(smearing.occupation(x), level, -self.width * entropy)


_EXACT = 1e-12


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    """The middle of the stretch where `rising` is zero, which in an insulator is the gap."""

    def crossing(value: float) -> float:
        below, above = low, high
        for _ in range(60):
            middle = (below + above) / 2
            below, above = (middle, above) if rising(middle) < value else (below, middle)
        return middle

    return (crossing(-_EXACT) + crossing(_EXACT)) / 2
