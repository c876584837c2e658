"""The peak memory of a calculation, from the sizes of its arrays."""

import math
from collections.abc import Mapping

from daskisdf.functionals import Functional
from daskisdf.pseudo import Pseudopotential
from daskisdf.settings import Settings
from daskisdf.structure import Structure

_PROCESS = 200e6
_BYTES_FOR_EACH_GRID_POINT = 330
_ORBITAL_COPIES = 16
_TYPICAL_RANK = 11


def peak_memory(
    settings: Settings,
    functional: Functional,
    structure: Structure,
    pseudos: Mapping[str, Pseudopotential],
    grid_points: int,
    plane_waves: int,
    bands: int,
    occupied: int,
    channels: int,
    spins: int,
    real: bool,
) -> int:
    """Bytes, over all workers, for one SCF."""
    number = 4 * (1 if real else 2) * (2 if (settings.tolerance or 1) < 1e-9 else 1)
    projectors = sum(
        len(shell.coupling) * (2 * shell.l + 1)
        for symbol in structure.symbols
        for shell in pseudos[symbol].projectors
    )
    held = channels * plane_waves * number * (_ORBITAL_COPIES * bands + 2 * projectors / spins)
    exchange = 0.0
    if functional.exact_fraction and settings.exchange != "exact":
        rank = _TYPICAL_RANK if isinstance(settings.rank, str) else settings.rank
        points = rank * math.sqrt(bands * occupied)
        exchange = spins * (3 * points * plane_waves * 4 + 8 * points**2)
    return round(_PROCESS + spins * _BYTES_FOR_EACH_GRID_POINT * grid_points + held + exchange)
