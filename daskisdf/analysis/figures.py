"""Plots of bands and of projected states, for their commands and for the report."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskisdf.analysis.bands import Bands
from daskisdf.analysis.report.plots import COLORS, INK, Curve, figure_of

Window = tuple[float, float]

# In eV below the highest electrons. Valence s bands reach 25; semicore ones would squeeze the rest.
_DEEPEST = 30.0
_HIGHEST = 12.0  # in eV above the lowest empty state
_MARGIN = 0.04
_SAME_POINT = 1e-6
_MOST_IN_A_LEGEND = 24


def usual_window(energies: np.ndarray) -> Window:
    """The range of `energies` from the highest electrons, in eV, but for the far ones."""
    shown = energies[energies > min(-_DEEPEST, energies.max() - 1)]
    shown = shown[shown < shown[shown > 1e-2].min(initial=np.inf) + _HIGHEST]
    low, high = min(shown.min(), 0), max(shown.max(), 0)
    margin = max(_MARGIN * (high - low), 0.2)
    return float(low - margin), float(high + margin)


def bands_figure(bands: Bands, size: tuple[float, float], window: Window | None = None) -> Figure:
    distances, ticks, labels = bands.path.get_linear_kpoint_axis()
    figure, energies = Figure(figsize=size, layout="constrained"), bands.energies - bands.reference
    axes, jumps = figure.subplots(), np.flatnonzero(np.diff(distances) == 0) + 1
    for eigenvalues, color, name in zip(energies, COLORS, ("up", "down"), strict=False):
        x, y = (np.insert(each, jumps, np.nan, axis=0) for each in (distances, eigenvalues))
        axes.plot(x, y, color=color, lw=1.3)[0].set_label(f"spin {name}")
    for edge in (bands.gap.valence, bands.gap.conduction) if bands.gap else ():
        there = distances[abs(bands.path.kpts - edge.kpoint).max(axis=1) < _SAME_POINT]
        axes.plot(
            there,
            0 * there + edge.energy - bands.reference,
            "o",
            color=INK,
            ms=4,
            clip_on=window is not None,
        )
    names: dict[float, list[str]] = {}
    for tick, label in zip(ticks, labels, strict=True):
        names.setdefault(tick, []).append(r"$\Gamma$" if label == "G" else label)
    axes.set_xticks(list(names), ["|".join(each) for each in names.values()])
    axes.axhline(0, color=INK, ls=":", lw=1)
    axes.grid(axis="x", color="#c9ced6", linewidth=0.6)
    axes.margins(x=0)
    axes.set_ylim(window or usual_window(energies))
    axes.set_ylabel(f"energy from the {'valence edge' if bands.gap else 'Fermi level'} (eV)")
    if len(energies) == 2:
        figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return figure


def states_figure(
    states: xr.Dataset, size: tuple[float, float], window: Window | None = None, total: bool = True
) -> Figure:
    """The `total` density of states and any projected ones, with spin down below the axis."""
    x = states["energy"].values - float(states["fermi_level"])
    low, high = window or usual_window(x[states["dos"].values.any(axis=0)])
    inside = (low <= x) & (x <= high)
    groups = states["group"].values if "pdos" in states else np.array([])
    curves = []
    for spin, sign in enumerate((1, -1)[: states.sizes["spin"]]):
        own = states.isel(spin=spin, energy=inside)
        if total:
            curves.append(Curve(x[inside], sign * own["occupied"].values, color=None, fill=True))
            label = "total" * (spin == 0 and len(groups) > 0)
            curves.append(Curve(x[inside], sign * own["dos"].values, label, color=None, thin=True))
        for n, group in enumerate(groups):
            label = str(group) * (spin == 0 and len(groups) <= _MOST_IN_A_LEGEND)
            curves.append(Curve(x[inside], sign * own["pdos"].values[n], label, color=n))
    unit = "states/eV" + " (spin down negative)" * (states.sizes["spin"] == 2)
    figure = figure_of(curves, "energy from the Fermi level (eV)", unit, mark=0, size=size)
    figure.axes[0].set_xlim(low, high)
    return figure
