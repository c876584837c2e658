"""Sums over the steps that one command has taken, for its summary."""

import math
from collections import Counter

from daskisdf.progress import StepProgress


class Tally:
    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()
        self.steps = range(0)
        self.summed_temperature = 0.0
        self.lowest_conserved, self.highest_conserved = math.inf, -math.inf

    def add(self, now: StepProgress) -> None:
        self.seconds.update(now.seconds)
        if now.step in self.steps:  # taken again, after a lost worker
            return
        self.steps = range(self.steps.start if self.steps else now.step, now.step + 1)
        self.summed_temperature += now.temperature
        if math.isfinite(now.conserved_energy):
            self.lowest_conserved = min(self.lowest_conserved, now.conserved_energy)
            self.highest_conserved = max(self.highest_conserved, now.conserved_energy)
