"""K-means with the weights SSM and PSM, and QRCP: errors of energy, forces and every level."""

import numpy as np
from accuracy import ERRORS, RANKS
from matplotlib.figure import Figure
from single_points import SYSTEMS, Series
from study import COLORS, Data, Study, run, show

SIZES = {
    "smoke": (SYSTEMS["smoke"], (4,)),
    "small": (SYSTEMS["small"], (6, 12)),
    "paper": (SYSTEMS["paper"], RANKS),
}
COMPARED = ("SSM", "PSM", "QRCP")


def measure(study: Study, size: tuple) -> Data:
    systems, ranks = size
    data: Data = {}
    for name, system in study.chosen(systems).items():
        series = Series(study, name, system)
        data[name] = {}
        for rank in study.options.ranks or ranks:
            for method in COMPARED:
                row = series.fitted(method, rank)
                row["rms_level_error"] = np.sqrt(np.mean(row["level_errors"] ** 2))
                data[name][f"{method} {rank}"] = row | {"method": method, "t": rank}
        show(name, data[name])
    return data


def draw(figure: Figure, data: Data) -> None:
    figure.set_size_inches(12, 0.4 + 2.6 * len(data))
    grid = figure.subplots(len(data), 4, squeeze=False)
    for (*panels, levels), (name, rows) in zip(grid, data.items(), strict=True):
        for method in COMPARED:
            own, color = [row for row in rows.values() if row["method"] == method], COLORS[method]
            for axes, error in zip(panels, ERRORS, strict=True):
                points = np.array([(row["t"], row[error]) for row in own])
                axes.semilogy(*points.T, "o-", color=color, label=method)
                axes.set(xlabel="Rank t", title=ERRORS[error])
            for row in [row for row in own if row["t"] in (6, 12)] or own:
                style = ":" if row["t"] == 12 else "-"
                levels.semilogy(np.abs(row["level_errors"]), style, color=color)
        levels.set(xlabel="Band", title="Level, eV (dotted: t = 12)")
        panels[0].set_ylabel(name)
    grid[0, 0].legend(frameon=False)


if __name__ == "__main__":
    run(__file__, SIZES, measure, draw, ["only", "ranks"])
