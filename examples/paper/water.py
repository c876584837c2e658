"""The O-O distribution of water at 295 K with D2: SSM and PSM against exact exchange."""

import numpy as np
import xarray as xr
from ase import Atoms, units
from matplotlib.figure import Figure
from single_points import kept_water
from stored import trajectory
from study import COLORS, METHODS, Data, Study, run, show

from daskisdf.analysis import radial_distribution

SIZES = {
    "smoke": {"molecules": 2, "ecut": 8, "orbitals": "real", "rank": 3, "settle": 1, "steps": 3},
    "small": {"molecules": 8, "ecut": 25, "orbitals": "real", "rank": 6, "settle": 20, "steps": 60},
    "paper": {
        "molecules": 64,
        "ecut": 60,
        "orbitals": "complex",
        "rank": 8,
        "settle": 2000,
        "steps": 370,
    },
}
NVT = {"ensemble": "nvt", "temperature": 295, "timestep": "1 fs"}
# The paper's mass is for 64 molecules. In proportion, it keeps the thermostat's period.
THERMOSTAT_MASS = 85000 / 64
PUBLISHED = {"SSM": 0.022, "PSM": 0.042}


def measure(study: Study, size: Data) -> Data:
    name, cutoff = f"water{size['molecules']}", f"{size['ecut']} Ha"
    physics = {"ecut": cutoff, "dispersion": "D2"}
    atoms = _settled(study, name, size, physics)
    dynamics = NVT | {
        "thermostat": "nose-hoover",
        "thermostat_mass": THERMOSTAT_MASS * size["molecules"],
        "steps": study.options.steps or size["steps"],
    }
    runs = {}
    for method in ("exact", *PUBLISHED):
        settings = physics | {"exchange_cutoff": cutoff, "orbitals": size["orbitals"]}
        settings |= METHODS[method] | ({} if method == "exact" else {"rank": size["rank"]})
        runs[method] = trajectory(study, f"{name}/{method}", atoms, settings, **dynamics)
    exact, data = oxygen_distribution(runs["exact"]), {}
    for method, frames in runs.items():
        g, half = oxygen_distribution(frames), frames.sizes["step"] // 2
        first, second = (oxygen_distribution(frames.isel(step=s)) for s in np.s_[:half, half:])
        apart = (frames["positions"] - runs["exact"]["positions"]).values[-1, ::3]
        data[method] = {
            "r": g["r"].values,
            "g": g.values,
            "steps": dynamics["steps"],
            "rms_from_exact": _rms(g - exact),
            "published": PUBLISHED.get(method),
            # If the halves were independent, this would be the error of the whole run's g.
            "noise": _rms(first - second) / 2,
            "oxygens_from_exact": np.sqrt(3) * _rms(apart),
            "temperature": float(frames["temperature"].mean()),
        }
    show(name, data)
    return data


def _settled(study: Study, name: str, size: Data, physics: Data) -> Atoms:
    """The classical liquid after `settle` steps of PBE under a tight thermostat."""
    atoms = kept_water(size["molecules"], study, name)
    dynamics = NVT | {"thermostat": "csvr", "thermostat_time": "5 fs", "steps": size["settle"]}
    frames = trajectory(study, f"{name}/PBE", atoms, physics | {"xc": "PBE"}, **dynamics)
    atoms.positions = frames["positions"].values[-1]
    atoms.set_velocities(frames["velocities"].values[-1] / units.fs)
    return atoms


def oxygen_distribution(frames: xr.Dataset, reach: float = 6) -> xr.DataArray:
    """The O-O g(r) in bins of 0.1 angstrom, up to `reach`."""
    bins = int(10 * reach)
    found = radial_distribution(frames, r_max=bins / 10, bins=bins)
    return found["g"].sel(center="O", neighbor="O")


def _rms(values: np.ndarray | xr.DataArray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def draw(figure: Figure, data: Data) -> None:
    figure.set_size_inches(6, 3.4)
    axes = figure.subplots()
    for method, row in data.items():
        style = "--" if method == "exact" else "-"
        axes.plot(row["r"], row["g"], style, color=COLORS[method], label=method, lw=1)
    axes.set(xlabel="r, angstrom", ylabel="g(r), O-O", xlim=(2, 6), title=f"{row['steps']} fs")
    axes.legend(frameon=False)


if __name__ == "__main__":
    run(__file__, SIZES, measure, draw, ["steps"])
