"""Potential energy and drift at constant energy, for each choice of points and exact exchange."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from ase import Atoms, units
from matplotlib.figure import Figure
from stored import trajectory
from structures import alloy, metal_settings, silicon
from study import COLORS, METHODS, Data, Study, run, show

from daskisdf.analysis import energy_drift


@dataclass(frozen=True)
class Case:
    build: Callable[[], Atoms]
    ecut: float
    rank: float
    timestep: float
    steps: int
    methods: tuple[str, ...] = ("exact", "SSM", "PSM")
    orbitals: str = "real"


_ALL = tuple(METHODS)
_SI8, _SI64 = partial(silicon, 1, 1, 1), partial(silicon, 2, 2, 2)
# Si8 has 136 distinct pairs, which t = 8 would fit almost exactly. At Gamma it also leaves its
# lattice within 100 fs, so longer runs take Si64.
SIZES = {
    "smoke": {"Si8": Case(_SI8, 5, 6, 1, 2, ("exact", "SSM"))},
    "small": {
        "Si8": Case(_SI8, 6, 6, 1, 25, _ALL),
        "Si64": Case(_SI64, 6, 8, 1, 100, _ALL),
        "Si64-12fs": Case(_SI64, 6, 8, 12, 60),
        "Al28Si4": Case(partial(alloy, 2, 2, 2), 6, 8, 1, 100),
    },
    "medium": {"Si64": Case(_SI64, 6, 8, 2, 400)},
    "paper": {
        "Si64": Case(_SI64, 20, 8, 1, 1000, _ALL, "complex"),
        "Si64-12fs": Case(_SI64, 20, 8, 12, 1792, orbitals="complex"),
        "Al176Si24": Case(partial(alloy, 5, 5, 2), 20, 8, 1, 1000, orbitals="complex"),
    },
}


def measure(study: Study, cases: dict[str, Case]) -> Data:
    data = {}
    for name, case in study.chosen(cases).items():
        data[name] = rows = {method: _run(study, name, case, method) for method in case.methods}
        for row in rows.values():
            row["potential_error"] = error = row["potential"] - rows["exact"]["potential"]
            row["first_potential_error"] = error[0]
            row["mean_potential_error"] = error.mean()
            # A smooth error has small second differences, however large it is.
            row["roughness"] = np.sqrt(np.mean(np.diff(error, 2) ** 2))
        show(name, rows)
    return data


def _run(study: Study, name: str, case: Case, method: str) -> Data:
    """Energies in Ha/atom, slopes in Ha/atom/ps."""
    atoms, cutoff = case.build(), f"{case.ecut} Ha"
    settings = {"ecut": cutoff, "exchange_cutoff": cutoff, "orbitals": case.orbitals}
    settings |= METHODS[method] | ({} if method == "exact" else {"rank": case.rank})
    if "Al" in atoms.symbols:
        settings |= metal_settings(atoms)
    dynamics = {"steps": study.options.steps or case.steps, "timestep": case.timestep}
    frames = trajectory(study, f"{name}/{method}", atoms, settings, temperature=300, **dynamics)
    drift, total = energy_drift(frames), frames["conserved_energy"].values
    return {
        "time": frames["time"].values,
        "potential": frames["potential_energy"].values / (units.Hartree * len(atoms)),
        "relative_drift": (total - total[0]) / total[0],
        "largest_change": abs(drift["change"].values).max(),
        **{key: float(drift[key]) for key in ("slope", "slope_error")},
    }


def draw(figure: Figure, data: Data) -> None:
    figure.set_size_inches(11, 0.4 + 2.6 * len(data))
    titles = {
        "potential": "Potential energy, Ha/atom",
        "potential_error": "The same, less that of exact exchange",
        "relative_drift": "(E(t) - E(0)) / E(0)",
    }
    grid = figure.subplots(len(data), len(titles), squeeze=False)
    for panels, (name, rows) in zip(grid, data.items(), strict=True):
        for axes, (key, title) in zip(panels, titles.items(), strict=True):
            for method, row in rows.items():
                axes.plot(row["time"], row[key], color=COLORS[method], label=method, lw=1)
            axes.set(xlabel="Time, fs", title=title)
        panels[0].set_ylabel(name)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)


if __name__ == "__main__":
    run(__file__, SIZES, measure, draw, ["only", "steps"])
