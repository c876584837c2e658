"""The search for the smallest rank that meets the tolerance of the fit."""

import math

_FIRST = 6.0
_STEP = 0.25
# The error falls about as this power of the rank, in solids and in molecules.
_POWER = 5.75
# Aim a little low, so that the second try is usually the last.
_AIM = 0.85
_MOST_TRIES_DOWN = 3
# Only tightly bound orbitals, as in water, meet the tolerance below this rank. Their error sits
# near the nuclei, where it spoils the forces most.
_COMPACT_RANK, _COMPACT_MARGIN = 10, 2


class RankSearch:
    """Try `rank`, and tell `accepts` its error; if it is refused, `rank` is the next try."""

    def __init__(self, tolerance: float, rank: float = _FIRST) -> None:
        self.rank = rank
        self._tolerance = tolerance
        self._too_low = 0.0
        self._tries = 0

    def margin_for_forces(self, error: float) -> float:
        """The factor by which `error`, at the present rank, should be overstated."""
        at_compact_rank = error * (self.rank / _COMPACT_RANK) ** _POWER
        return _COMPACT_MARGIN if at_compact_rank < self._tolerance else 1

    def accepts(self, error: float, at_limit: bool) -> bool:
        """`at_limit` says that a higher rank would bring no more points."""
        self._tries += 1
        factor = (max(error, 0) / (_AIM * self._tolerance)) ** (1 / _POWER)
        wanted = _STEP * math.ceil(self.rank * min(max(factor, 0.5), 4) / _STEP)
        if error > self._tolerance:
            if at_limit:
                return True
            self._too_low, self.rank = self.rank, max(wanted, self.rank + _STEP)
            return False
        # New points cost more builds than a rank within an eighth of the best one does.
        if self._too_low or wanted > 0.875 * self.rank or self._tries >= _MOST_TRIES_DOWN:
            return True
        self.rank = wanted
        return False
