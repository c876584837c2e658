"""By how much each exchange operator goes on beyond the one that was built."""

import numpy as np

# The part of the last change that is added, at first and at the extremes. The first leaves the
# least error in the forces of silicon and of water after two builds.
_FIRST, _LEAST, _MOST = 0.09, -0.6, 0.8


class Overshoot:
    """Aitken's relaxation (Irons and Tuck, 1969), judged by the density after each round.

    Changes mostly keep their direction, so overshooting saves builds. They alternate in a cell so
    thin that the kernel is negative at G = 0, and then the overshoot is negative too.
    """

    def __init__(self) -> None:
        self.value, self.swung = _FIRST, False
        self._density: np.ndarray | None = None
        self._last: tuple[np.ndarray, float] | None = None

    def learn(self, density: np.ndarray, overshot: bool, slow: bool) -> None:
        """`overshot` says that the round used `value`. Only a `slow` SCF has a trend to follow."""
        before, self._density = self._density, density
        if before is None or not overshot:
            self.value, self._last = _FIRST, None
            return
        step = 1 + self.value
        residual = (density - before) / step
        last, self._last = self._last, (residual, step)
        self.value = _FIRST
        if slow and last is not None and (change := last[0] - residual).any():
            best = last[1] * float(np.vdot(last[0], change) / np.vdot(change, change))
            # A growing change leaves a saddle, which should be hastened too.
            self.value = float(np.clip(best - 1, _LEAST, _MOST)) if best > 0 else _MOST
            self.swung |= self.value < 0
