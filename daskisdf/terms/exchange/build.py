"""What every way of applying exchange hands back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import dask.array as da

from daskisdf.basis.state import Channel


@dataclass(frozen=True)
class FitError:
    """How far a fitted energy is from the exact one, in Ha for the whole cell."""

    size: float
    bar: float


@dataclass(frozen=True, eq=False)
class Build:
    """K times the orbitals of each channel, with the mixing fraction.

    While not `settled`, the method is still to change, and the SCF may not end. `changed` says
    that it did since the build before.
    """

    applied: list[da.Array]
    settled: bool = True
    changed: bool = False


class ExchangeMethod(Protocol):
    def build(self, channels: Sequence[Channel]) -> Build: ...

    def finish(self) -> tuple[float, dict[str, Any]]:
        """End an SCF: the correction to the last build's energy, and its fields of the report."""

    def snapshot(self) -> dict[str, Any]: ...
