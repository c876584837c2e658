"""The interpolation points of BH3NH3 at two B-N distances, drawn on its density."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from single_points import orbitals_of
from structures import ammonia_borane
from study import Data, Study, run, show

from daskisdf.isdf import decompose

SIZES = {
    "smoke": {"ecut": 4, "box": (4.5, 4.5, 6), "seeds": 1, "distances": (1.6,)},
    "small": {"ecut": 20, "box": (7, 7, 9), "seeds": 5, "distances": (1.6, 2.8)},
    "paper": {"ecut": 60, "box": (10, 10, 12), "seeds": 5, "distances": (1.6, 2.8)},
}
# Seven orbitals have 28 distinct products, so from t = 4 on any points fit them exactly.
RANK = 3
SELECTIONS = {"SSM": {"weight": "ssm"}, "PSM": {"weight": "psm"}, "QRCP": {"points": "qrcp"}}


def measure(study: Study, size: Data) -> Data:
    data = {}
    for distance in size["distances"]:
        name = f"{distance} angstrom"
        data[name] = study.once(f"BH3NH3/{distance}", size, partial(_select, distance, size))
        show(name, data[name]["selections"])
    return data


def _select(distance: float, size: Data) -> Data:
    """Distances in angstrom. The picture is of the first seed, and the figures are of all."""
    atoms, box = ammonia_borane(distance, size["box"]), np.array(size["box"])
    orbitals = orbitals_of(atoms, size["ecut"], size["ecut"], exchange="exact")
    grid, phi = orbitals.shape[:3], orbitals.reshape(-1, orbitals.shape[3])
    selections = {}
    for name, options in SELECTIONS.items():
        fits = [
            decompose(phi, phi, cell=box, grid=grid, rank=RANK, seed=seed, **options)
            for seed in range(size["seeds"])
        ]
        places = np.stack(np.unravel_index([fit.points for fit in fits], grid), -1) * box / grid
        to_nuclei = np.linalg.norm(places[:, :, None] - atoms.positions, axis=-1)
        errors = [fit.error for fit in fits]
        selections[name] = {
            "points": places[0],
            "distance_to_nucleus": to_nuclei.min(axis=-1).mean(),
            "points_on_BH3": (places[..., 2] < box[2] / 2).sum(axis=1).mean(),
            "fit_error": np.mean(errors),
            "fit_error_spread": np.std(errors),
        }
    density = (orbitals**2).sum(axis=(1, 3))
    return {
        "box": box,
        "symbols": list(atoms.symbols),
        "positions": atoms.positions,
        "projected_density": density / density.max(),
        "selections": selections,
    }


def draw(figure: Figure, data: Data) -> None:
    figure.set_size_inches(10, 2.7 * len(data))
    grid = figure.subplots(len(data), len(SELECTIONS), squeeze=False)
    for panels, (distance, case) in zip(grid, data.items(), strict=True):
        density, (width, _, length) = np.array(case["projected_density"]), case["box"]
        x, z = (np.arange(n) / n for n in density.shape)
        for axes, (name, selection) in zip(panels, case["selections"].items(), strict=True):
            levels = np.geomspace(0.005, 1, 12)
            axes.contourf(z * length, x * width, density, levels, cmap="Blues", norm="log")
            places = np.array(selection["points"])
            axes.plot(places[:, 2], places[:, 0], "*", color="gold", mec="black", mew=0.5, ms=10)
            for symbol, position in zip(case["symbols"], case["positions"], strict=True):
                axes.text(position[2], position[0], symbol, ha="center", va="center", color="red")
            axes.set(title=f"{name}, B-N {distance}", aspect="equal", xticks=[], yticks=[])


if __name__ == "__main__":
    run(__file__, SIZES, measure, draw)
