"""The search for the smallest rank that meets the tolerance of the fit."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class RankOptions:
    first: float = 6.0
    # Points that come in orbits cost little and meet a rank only roughly, so that search starts
    # high, aims further, and never goes down.
    first_with_symmetry: float = 12.0
    aim_with_symmetry: float = 0.5
    step: float = 0.25
    power: float = 5.2  # the error falls about as this power of the rank, in solids and molecules
    aim: float = 0.85  # of the tolerance, so that the second try is usually the last
    slack: float = 1.15  # by which a later try may miss it, rather than cost another build
    tries_down: int = 3
    close: float = 0.875  # new points cost more builds than a rank this near to the best one does
    few_points: int = 300  # such a fit is cheap: the search goes on within one build, upwards only
    # The forces err more, for a given error of the energy, in the three cases below. The rank then
    # meets the tolerance so many times over.
    empty_bands_margin: float = 2
    few_points_margin: float = 5  # with empty bands
    # Only tightly bound orbitals, as in water, meet the tolerance below `compact_rank`. Their error
    # sits near the nuclei.
    compact_margin: float = 2
    compact_rank: float = 10
    # The errors at symmetric points add up in any force that symmetry allows.
    symmetric_margin: float = 4
    # They also add up in any shear that it allows. That stress errs as the root of the energy's
    # error over the volume, and needs a margin below this many bohr^3 per atom.
    dense: float = 105


RANK = RankOptions()


class RankSearch:
    """Try `rank`, and tell `accepts` its error; if it is refused, `rank` is the next try."""

    def __init__(
        self, tolerance: float, rank: float | None = None, symmetric: bool = False
    ) -> None:
        self.rank = rank or (RANK.first_with_symmetry if symmetric else RANK.first)
        self._aim = RANK.aim_with_symmetry if symmetric else RANK.aim
        self._tolerance, self._too_low, self._tries = tolerance, symmetric, 0

    def margin(self, error: float, few: bool, empty_bands: bool) -> float:
        """The factor by which `error`, at the present rank, is overstated for the forces' sake."""
        if empty_bands:
            return RANK.few_points_margin if few else RANK.empty_bands_margin
        compact = error * (self.rank / RANK.compact_rank) ** RANK.power < self._tolerance
        return RANK.compact_margin if compact and not few else 1

    def accepts(self, error: float, few: bool, at_limit: bool) -> bool:
        """`few` says that the points are, and `at_limit` that a higher rank would bring no more."""
        self._tries += 1
        factor = (max(error, 0) / (self._aim * self._tolerance)) ** (1 / RANK.power)
        wanted = RANK.step * math.ceil(self.rank * min(max(factor, 0.5), 4) / RANK.step)
        if error > self._tolerance * (RANK.slack if self._too_low and not few else 1):
            if not at_limit:
                self._too_low, self.rank = True, max(wanted, self.rank + RANK.step)
            return at_limit
        if (
            few
            or self._too_low
            or wanted > RANK.close * self.rank
            or self._tries >= RANK.tries_down
        ):
            return True
        self.rank = wanted
        return False
