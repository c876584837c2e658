"""A scan of the cutoff or of the mesh of k-points: its errors, its verdict and its plot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from daskisdf.units import BOHR, HARTREE, parse_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The unit in which each quantity is shown, and how many of it make the atomic unit.
UNITS = {
    "energy": ("meV/atom", 1e3 * HARTREE),
    "force": ("meV/A", 1e3 * HARTREE / BOHR),
    "stress": ("GPa", 1 / parse_quantity("1 GPa", "pressure", "unit")),
    "gap": ("meV", 1e3 * HARTREE),
}
_SLOWEST_DECAY = 0.8  # from one step to the next; steps that shrink less are noise


@dataclass(frozen=True, eq=False)
class Point:
    """One SCF. `values` are keyed as `UNITS`, in atomic units; one with a `failure` has none."""

    ecut: float
    kpts: tuple[int, int, int]
    values: Mapping[str, np.ndarray | float]
    failure: str | None = None

    def distance(self, other: "Point", name: str) -> float:
        """The largest difference in a component; infinite if either lacks the quantity."""
        if name not in self.values or name not in other.values:
            return math.inf
        return float(np.abs(self.values[name] - other.values[name]).max())


@dataclass(frozen=True, eq=False)
class Scan:
    """Ever finer `points` along the `setting` ecut or kpts. `witnesses` must follow a good one."""

    setting: str
    tolerances: Mapping[str, float]
    witnesses: int
    points: tuple[Point, ...] = ()

    @property
    def finest(self) -> Point | None:
        return next((point for point in reversed(self.points) if not point.failure), None)

    @property
    def quantities(self) -> list[str]:
        return [name for name in UNITS if self.finest and name in self.finest.values]

    def errors(self, point: Point) -> dict[str, float]:
        """The distance of each quantity from that at the finest point."""
        return {name: point.distance(self.finest or point, name) for name in self.quantities}

    @property
    def choice(self) -> Point | None:
        """The coarsest point that meets the tolerances, as every finer one does."""
        points, good = self.points, 0
        if len(points) <= self.witnesses or points[-1].failure:
            return None
        room = {
            name: tolerance - self._remainder(name)
            for name, tolerance in self.tolerances.items()
            if name in self.quantities
        }
        for point in reversed(points):
            if not all(point.distance(points[-1], name) <= room[name] for name in room):
                break
            good += 1
        return points[-good] if good > self.witnesses else None

    def _remainder(self, name: str) -> float:
        """The error of the last point: the last step, or the sum of all that would follow."""
        third, second, last = self.points[-3:]
        step, before = last.distance(second, name), second.distance(third, name)
        if (self.setting, name) != ("ecut", "energy"):  # only this one is monotonic
            return step
        ratio = min(step / before, _SLOWEST_DECAY) if 0 < before < math.inf else _SLOWEST_DECAY
        return step * max(1, ratio / (1 - ratio))


def scans_figure(scans: Sequence[Scan], title: str) -> "Figure":
    """A column for each scan and a row for each quantity, with its tolerance and the choice."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from daskisdf.analysis.report.plots import COLORS, INK

    names = [name for name in UNITS if any(name in scan.quantities for scan in scans)] or ["energy"]
    size = (1 + 4 * len(scans), 1.2 + 1.7 * len(names))
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title, fontsize=11)
    grid = figure.subplots(len(names), len(scans), sharex="col", squeeze=False)
    for scan, column in zip(scans, grid.T, strict=True):
        places = [p.ecut if scan.setting == "ecut" else max(p.kpts) for p in scan.points]
        for name, axes in zip(names, column, strict=True):
            unit, factor = UNITS[name]
            errors = factor * np.array([scan.errors(p).get(name, np.nan) for p in scan.points])
            errors[~np.isfinite(errors) | (errors == 0)] = np.nan
            axes.set_ylabel(f"{name} ({unit})")
            if np.isnan(errors).all():
                axes.set_yticks([])
                continue
            axes.semilogy(places, errors, "o-", color=COLORS[0], ms=4)
            axes.grid(color="#e3e6ea", linewidth=0.6)
            if name in scan.tolerances:
                axes.axhline(factor * scan.tolerances[name], color=INK, ls="--", lw=1)
            if scan.choice:
                axes.axvline(places[scan.points.index(scan.choice)], color=COLORS[1], lw=1.2)
        verdict = f"enough at {label(scan, scan.choice)}" if scan.choice else "not converged"
        against = f"differences from {label(scan, scan.finest)}; " if scan.finest else ""
        column[0].set_title(against + verdict, fontsize=9)
        is_cutoff = scan.setting == "ecut"
        column[-1].set_xlabel("cutoff (Ha)" if is_cutoff else "k-points along the finest axis")
        column[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def label(scan: Scan, point: Point) -> str:
    return f"{point.ecut:.4g} Ha" if scan.setting == "ecut" else "x".join(map(str, point.kpts))
