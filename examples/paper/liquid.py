"""Liquid water with HSE06 and D2 at 295 K: the O-O distribution beside the measured one."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from single_points import kept_water
from stored import trajectory
from study import Data, Study, run, show
from water import oxygen_distribution

from daskisdf.analysis import energy_drift

SIZES = {
    "smoke": {"molecules": 2, "ecut": 8, "settle": 1, "steps": 5},
    "small": {"molecules": 32, "ecut": 30, "settle": 50, "steps": 235},
    "paper": {"molecules": 64, "ecut": 60, "settle": 1000, "steps": 1185},
}
# The classical structure does not depend on the masses. These keep the molecule's, and slow the
# O-H stretch enough for steps of 2 fs.
MASSES = {"O": 10.0, "H": 4.0}
# At this tolerance a step takes one exchange build.
SETTINGS = {"dispersion": "D2", "tolerance": "1e-6 Ha"}
DYNAMICS = {
    "timestep": "2 fs",
    "ensemble": "nvt",
    "temperature": 295,
    "thermostat": "csvr",
    "thermostat_time": "20 fs",
}
BLOCKS = 5
MEASURED = Path(__file__).with_name("measured_water.csv")


def measure(study: Study, size: Data) -> Data:
    name = f"water{size['molecules']}"
    atoms = kept_water(size["molecules"], study, name)
    atoms.set_masses([MASSES[symbol] for symbol in atoms.symbols])
    settings = SETTINGS | {"ecut": f"{size['ecut']} Ha"}
    if folder := study.options.pseudopotentials:
        settings["pseudopotentials"] = folder
    steps = study.options.steps or size["steps"]
    frames = trajectory(study, f"{name}/liquid", atoms, settings, steps=steps, **DYNAMICS)
    frames = frames.isel(step=slice(size["settle"], None))
    reach = atoms.cell.lengths().min() / 2
    g, drift = oxygen_distribution(frames, reach), energy_drift(frames)
    blocks = np.array_split(np.arange(frames.sizes["step"]), BLOCKS)
    by_block = [oxygen_distribution(frames.isel(step=block), reach) for block in blocks]
    data = {
        "r": g["r"].values,
        "g": g.values,
        # A lower bound: the network of hydrogen bonds outlives a block.
        "noise": np.std(by_block, axis=0, ddof=1) / np.sqrt(BLOCKS),
        "picoseconds": float(np.ptp(frames["time"].values)) / 1000,
        "temperature": float(frames["temperature"].mean()),
        "builds_a_step": float(frames["exchange_builds"].mean()),
        **{key: float(drift[key]) for key in ("slope", "slope_error", "fluctuation")},
    }
    show(name, {"HSE06": data})
    return data


def draw(figure: Figure, data: Data) -> None:
    figure.set_size_inches(6, 3.4)
    axes = figure.subplots()
    curves = {
        ("Measured (Soper)", "black"): np.loadtxt(MEASURED, delimiter=",", unpack=True),
        (f"HSE06 + D2, {data['picoseconds']:g} ps", "C3"): [data[x] for x in ("r", "g", "noise")],
    }
    for (label, color), curve in curves.items():
        r, g, error = np.array(curve)
        axes.plot(r, g, color=color, label=label, lw=1)
        axes.fill_between(r, g - error, g + error, color=color, alpha=0.25, lw=0)
    axes.set(xlabel="r, angstrom", ylabel="g(r), O-O", xlim=(2, max(5, *data["r"])))
    axes.legend(frameon=False)


if __name__ == "__main__":
    run(__file__, SIZES, measure, draw, ["steps", "water", "pseudopotentials"])
