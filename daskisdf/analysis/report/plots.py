"""Line plots as SVG images that a page can embed."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours stay apart for colour-blind readers.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
DASHES = ("-", "--", ":", "-.")
INK = "#1f2933"
MOST_POINTS = 2000
SIZE = (5.6, 3.3)  # inches


@dataclass(frozen=True, eq=False)
class Curve:
    """A line, or with `fill` the area under it. `color` indexes the palette; None is black."""

    x: np.ndarray
    y: np.ndarray
    label: str = ""
    color: int | None = 0
    dashed: bool = False
    fill: bool = False
    thin: bool = False


def plot(curves: Sequence[Curve], x_label: str, y_label: str, **guides: Any) -> str:
    """The `figure_of` the curves, as a data URL."""
    return data_url(figure_of(curves, x_label, y_label, **guides))


def figure_of(
    curves: Sequence[Curve],
    x_label: str,
    y_label: str,
    *,
    log: bool = False,
    level: float | None = None,
    mark: float | None = None,
    shade: tuple[float, float] | None = None,
    size: tuple[float, float] = SIZE,
) -> Figure:
    """With guides at y = `level` and x = `mark`. `shade` spans x."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    for curve in curves:
        x, y = outline(curve.x, curve.y)
        color = INK if curve.color is None else COLORS[curve.color % len(COLORS)]
        if curve.fill:
            axes.fill_between(
                x, y, color=color, alpha=0.1 if curve.color is None else 0.2, linewidth=0
            )
            continue
        dashes = DASHES[1 if curve.dashed else (curve.color or 0) // len(COLORS) % len(DASHES)]
        marker = "o" if len(x) <= 40 and not curve.dashed else ""
        width = 0.7 if curve.thin else 1.2
        axes.plot(x, y, color=color, ls=dashes, lw=width, marker=marker, ms=3, label=curve.label)
    if level is not None:
        axes.axhline(level, color=INK, ls=":", lw=1)
    if mark is not None:
        axes.axvline(mark, color=INK, ls=":", lw=1)
    if shade is not None:
        axes.axvspan(*shade, color=INK, alpha=0.07, linewidth=0)
    if log:
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(useOffset=False, scilimits=(-3, 6), useMathText=True)
    if curves[0].x.dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.margins(x=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e4e7eb", linewidth=0.6)
    axes.set_axisbelow(True)
    if labels := sum(bool(curve.label) for curve in curves):
        figure.legend(loc="outside upper right", ncols=min(labels, 5), frameon=False, fontsize=9)
    return figure


def data_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def outline(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The finite points; of too many, the extremes of each stretch, so that no spike is lost."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if len(x) <= MOST_POINTS:
        return x, y
    stretches = np.array_split(np.arange(len(x)), MOST_POINTS // 2)
    extremes = [part[[y[part].argmin(), y[part].argmax()]] for part in stretches]
    keep = np.unique(np.concatenate([[0, len(x) - 1], *extremes]))
    return x[keep], y[keep]
