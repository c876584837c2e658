"""What a running calculation tells whoever watches it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class ScfProgress:
    """One density iteration. `error` and `tolerance` are in Ha for each atom."""

    stage: str
    iteration: int
    exchange_builds: int
    free_energy: float
    error: float
    tolerance: float
    seconds: Mapping[str, float]


@dataclass(frozen=True)
class StepProgress:
    """One step of dynamics or relaxation, in atomic units and kelvin."""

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


Observer = Callable[[ScfProgress | StepProgress], None]
