"""The times of both programs as bars for the README, and against the size."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_BAR = 0.38


def plot(pairs: Mapping[str, tuple[Any, Any]], path: Path) -> None:
    """Each case is scaled to its slower program, since the times span three decades."""
    if not pairs:
        return
    figure = Figure(figsize=(7, 0.6 + 0.42 * len(pairs)), dpi=110, layout="constrained")
    axes = figure.subplots()
    longest = np.array([max(run["seconds"] for run in both) for both in pairs.values()])
    for side, (program, colour) in enumerate([("daskisdf", "#1f6fb4"), ("tuned pw.x", "#b4b4b4")]):
        runs = [both[side] for both in pairs.values()]
        lengths = np.array([run["seconds"] for run in runs]) / longest
        places = np.arange(len(pairs)) + (side - 0.5) * _BAR
        bars = axes.barh(places, lengths, _BAR, color=colour, label=program)
        axes.bar_label(bars, list(map(_label, runs)), padding=3, fontsize=8)
    axes.set_yticks(range(len(pairs)), list(pairs), fontsize=9)
    axes.set(xlim=(0, 1.18), ylim=(len(pairs) - 0.5, -0.5), xticks=[])
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, title="HSE06, wall time")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)


def plot_sizes(curves: Mapping[str, Mapping[int, float]], path: Path) -> None:
    figure = Figure(figsize=(5.5, 3.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    for label, seconds in curves.items():
        colour = {"daskisdf": "#1f6fb4", "tuned pw.x": "#8c8c8c"}.get(label, "#e08a2c")
        axes.loglog(list(seconds), list(seconds.values()), "o-", color=colour, label=label)
    sizes = sorted({atoms for seconds in curves.values() for atoms in seconds})
    axes.set(xlabel="Silicon atoms", ylabel="Wall time of an HSE06 SCF, s")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    figure.savefig(path)


def _label(run: Mapping[str, Any]) -> str:
    seconds = run["seconds"]
    return f"{'' if run['finished'] else 'over '}{seconds:.{int(seconds < 100)}f} s"
