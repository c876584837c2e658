"""What a running calculation tells whoever watches it. Private."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class ScfProgress:
    """One density iteration. `error` and `tolerance` are in Ha per atom."""

    stage: str
    iteration: int
    exchange_builds: int
    free_energy: float
    error: float
    tolerance: float
    seconds: Mapping[str, float]


@dataclass(frozen=True)
class StepProgress:
    """One step of dynamics or relaxation, in atomic units and kelvin.

    `volume` and `pressure` are given when the cell moves.
    """

    step: int
    total_steps: int
    time: float
    potential_energy: float
    conserved_energy: float
    temperature: float
    largest_force: float
    atoms: int
    exchange_builds: int
    fit_error: float | None
    seconds: Mapping[str, float]
    volume: float | None = None
    pressure: float | None = None


Observer = Callable[[ScfProgress | StepProgress], None]


class Timer:
    """Seconds by phase. A phase inside another is not counted in the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._open: list[str] = []
        self._since = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        self._charge()
        self._open.append(phase)
        try:
            yield
        finally:
            self._charge()
            self._open.pop()

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            phase = self._open[-1]
            self.seconds[phase] = self.seconds.get(phase, 0.0) + now - self._since
        self._since = now
