"""The power spectrum of quartz near 300 K, beside its measured infrared bands."""

import numpy as np
import structures
from matplotlib.figure import Figure
from scipy.signal import find_peaks
from stored import trajectory
from study import COLORS, METHODS, Data, Study, run, show

from daskisdf.analysis import power_spectrum

SIZES = {
    "smoke": {"cells": 1, "ecut": 8, "orbitals": "real", "rank": 6, "timestep": 1, "steps": 8},
    "small": {"cells": 1, "ecut": 25, "orbitals": "real", "rank": 6, "timestep": 3, "steps": 240},
    "paper": {
        "cells": 2,
        "ecut": 60,
        "orbitals": "complex",
        "rank": 8,
        "timestep": 1,
        "steps": 2000,
    },
}
# In 1/cm, as the paper quotes them.
MEASURED = (464, 695, 1080, 1175)
_LEAST_PROMINENCE = 0.03


def measure(study: Study, size: Data) -> Data:
    atoms, cutoff = structures.quartz(*[size["cells"]] * 3), f"{size['ecut']} Ha"
    # A crystal that starts on its sites gives half of its kinetic energy away.
    dynamics = {"temperature": 600, "timestep": size["timestep"]}
    dynamics["steps"] = study.options.steps or size["steps"]
    data = {}
    for method in study.chosen(dict.fromkeys(["exact", "SSM", "PSM"])):
        settings = {"ecut": cutoff, "exchange_cutoff": cutoff, "orbitals": size["orbitals"]}
        settings |= METHODS[method] | ({} if method == "exact" else {"rank": size["rank"]})
        frames = trajectory(study, f"quartz/{method}", atoms, settings, **dynamics)
        spectrum = power_spectrum(frames, resolution=15).sel(wavenumber=slice(1600))
        wavenumbers, power = spectrum["wavenumber"].values, spectrum["total"].values
        peaks = wavenumbers[find_peaks(power, prominence=_LEAST_PROMINENCE * power.max())[0]]
        data[method] = {
            "wavenumber": wavenumbers,
            "power": power,
            "peaks": peaks,
            "resolution": spectrum.attrs["resolution"],
            "temperature": float(frames["temperature"].mean()),
        } | {f"peak {number}": round(peak) for number, peak in enumerate(peaks, 1)}
    show("quartz", data)
    return data


def draw(figure: Figure, data: Data) -> None:
    figure.set_size_inches(6, 3.4)
    axes = figure.subplots()
    for method, row in data.items():
        style, power = "--" if method == "exact" else "-", 1000 * np.array(row["power"])
        axes.plot(row["wavenumber"], power, style, color=COLORS[method], label=method, lw=1)
    axes.vlines(MEASURED, 0, axes.get_ylim()[1], color="gray", lw=0.7, label="measured")
    title = f"Resolution {row['resolution']:.0f} /cm"
    axes.set(xlabel="Wavenumber, 1/cm", ylabel="Power, meV cm", title=title)
    axes.legend(frameon=False)


if __name__ == "__main__":
    run(__file__, SIZES, measure, draw, ["only", "steps"])
