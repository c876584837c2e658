"""The accuracy table: band edges, and errors of energies and forces, against the rank t."""

from matplotlib.figure import Figure
from single_points import SYSTEMS, Series
from study import Data, Study, run, show

from daskisdf import InputError

RANKS = (4, 6, 8, 10, 12, 16, 20)
SIZES = {
    size: (systems, {"smoke": (4, 12), "paper": (6, 8, 12)}.get(size, RANKS))
    for size, systems in SYSTEMS.items()
}
DEFAULTS = {"defaults": Series.defaults, "complex": Series.complex_defaults}
ERRORS = {
    "exchange_error": "Exchange energy, Ha/atom",
    "energy_error": "Total energy, Ha/atom",
    "force_error": "Largest force, Ha/bohr",
}
# Jiao et al., arXiv:2208.07731, table 2: the three errors at RANKS, for its three systems.
PUBLISHED = {
    "Si216": [
        (2.53e-3, 3.66e-4, 7.45e-5, 1.87e-5, 4.73e-6, 1.77e-7, 4.27e-7),
        (2.96e-3, 4.64e-4, 9.97e-5, 2.83e-5, 9.66e-6, 1.51e-6, 3.66e-7),
        (2.73e-3, 6.47e-4, 1.82e-4, 1.99e-4, 4.56e-5, 1.60e-5, 5.35e-6),
    ],
    "water64": [
        (2.22e-4, 2.63e-5, 3.46e-6, 1.26e-7, 5.68e-7, 6.65e-7, 3.65e-9),
        (3.12e-4, 4.39e-5, 1.49e-5, 1.86e-5, 2.81e-5, 2.87e-5, 4.17e-7),
        (1.30e-2, 5.59e-4, 3.22e-4, 6.54e-5, 5.01e-5, 5.68e-5, 2.11e-5),
    ],
    "Al176Si24": [
        (3.93e-3, 6.91e-4, 8.50e-5, 1.76e-5, 6.13e-6, 1.09e-6, 1.73e-7),
        (4.20e-3, 7.29e-4, 8.82e-5, 1.88e-5, 7.04e-6, 1.77e-6, 6.25e-7),
        (4.09e-3, 1.22e-3, 3.20e-4, 1.02e-4, 4.82e-5, 2.96e-5, 1.18e-5),
    ],
}


def measure(study: Study, size: tuple) -> Data:
    systems, ranks = size
    wanted = study.options.rows or [*map(str, ranks), *DEFAULTS]
    if unknown := set(wanted) - {*map(str, RANKS), *DEFAULTS}:
        raise InputError(
            f"There is no row {min(unknown)}. Give ranks of {RANKS}, defaults or complex."
        )
    ranks, data = [rank for rank in RANKS if str(rank) in wanted], {}
    for name, system in study.chosen(systems).items():
        series = Series(study, name, system)
        data[name] = rows = {str(rank): series.fitted("SSM", rank) for rank in ranks}
        rows |= {label: row(series) for label, row in DEFAULTS.items() if label in wanted}
        rows["exact"] = series.exact() if rows else {}
        show(name, rows)
    return data


def draw(figure: Figure, data: Data) -> None:
    figure.set_size_inches(10, 3.4)
    for column, (axes, error) in enumerate(zip(figure.subplots(1, 3), ERRORS, strict=True)):
        for index, (name, rows) in enumerate(data.items()):
            ranks = [rank for rank in RANKS if str(rank) in rows]
            ours, color = [rows[str(rank)][error] for rank in ranks], f"C{index}"
            axes.semilogy(ranks, ours, "o-", color=color, label=name)
            theirs = next(each for each in PUBLISHED if each[:2] == name[:2])
            label = f"{theirs}, paper"
            axes.semilogy(RANKS, PUBLISHED[theirs][column], "x:", color=color, label=label)
        axes.set(xlabel="Rank t", title=ERRORS[error], xticks=RANKS)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)


if __name__ == "__main__":
    run(__file__, SIZES, measure, draw, ["only", "rows", "water"])
