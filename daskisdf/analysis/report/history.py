"""Panels of what a run recorded at each step."""

import numpy as np
import xarray as xr
from ase import units

from daskisdf.analysis.drift import energy_drift
from daskisdf.analysis.frames import block_slices, cells, freedom
from daskisdf.analysis.report.page import Headline, Panel
from daskisdf.analysis.report.plots import Curve, plot
from daskisdf.errors import InputError

SHORT_RUN = 100  # fs, a period or two of a typical lattice vibration


def energies(run: xr.Dataset) -> Panel:
    x, x_label = _abscissa(run)
    names = [name for name in ("potential", "kinetic", "conserved") if f"{name}_energy" in run]
    series = np.array([run[f"{name}_energy"].values for name in names])
    first = np.isfinite(series).all(axis=0).argmax()
    changes = (series - series[:, [first]]) * 1000 / run.sizes["atom"]
    curves = [Curve(x, changes[i], name, color=i) for i, name in enumerate(names)]
    caption = f"Change since step {int(run['step'][first])}."
    return Panel("Energy", plot(curves, x_label, "meV/atom"), caption)


def temperature(run: xr.Dataset) -> Panel:
    x, x_label = _abscissa(run)
    kelvin = run["temperature"].values
    return Panel(
        "Temperature",
        plot([Curve(x, kelvin, color=1)], x_label, "K", level=kelvin.mean()),
        f"Mean {kelvin.mean():.1f} K (dotted), standard deviation {kelvin.std():.1f} K.",
        (Headline("Mean temperature", f"{kelvin.mean():.1f}", "K"),),
    )


def volume(run: xr.Dataset) -> Panel:
    x, x_label = _abscissa(run)
    lattices = cells(run)
    volumes = abs(np.linalg.det(lattices))
    curves = [Curve(x, volumes, color=0)]
    if run.attrs["kind"] != "md":
        caption = f"From {volumes[0]:.2f} to {volumes[-1]:.2f} Å³."
        return Panel("Volume", plot(curves, x_label, "Å³"), caption)
    lengths = ", ".join(f"{each:.4f}" for each in np.linalg.norm(lattices, axis=2).mean(axis=0))
    density = run["masses"].values.sum() / units.kg * 1e27 / volumes.mean()
    return Panel(
        "Volume",
        plot(curves, x_label, "Å³", level=volumes.mean()),
        f"Mean {volumes.mean():.2f} Å³ (dotted), standard deviation {volumes.std():.2f} Å³. "
        f"The lattice vectors have mean lengths of {lengths} Å.",
        (Headline("Mean density", f"{density:.4f}", "g/cm³"),),
    )


def pressure(run: xr.Dataset) -> Panel:
    x, x_label = _abscissa(run)
    if "pressure" not in run.variables:
        values = -run["stress"].values[:, :3].mean(axis=1) / units.GPa
        caption = f"From {values[0]:.3f} to {values[-1]:.3f} GPa."
        return Panel("Pressure", plot([Curve(x, values, color=3)], x_label, "GPa"), caption)
    values = run["pressure"].values
    if np.isnan(values).all():
        raise InputError("The pressure is known at hybrid steps only, and these frames hold none.")
    mean, spread = np.nanmean(values), np.nanstd(values)
    return Panel(
        "Pressure",
        plot([Curve(x, values, color=3)], x_label, "GPa", level=mean),
        f"With that of the atoms' motion. Mean {mean:.3f} GPa (dotted), standard deviation "
        f"{spread:.3f} GPa.",
        (Headline("Mean pressure", f"{mean:.3f}", "GPa"),),
    )


def drift(run: xr.Dataset) -> Panel:
    result = energy_drift(run)
    x = result["time"].values
    curves = [
        Curve(x, result["change"].values, "conserved energy", color=2),
        Curve(x, result["line"].values, "least-squares line", color=None, dashed=True),
    ]
    slope = f"{float(result['slope']):.1e} ± {float(result['slope_error']):.1e}"
    caption = (
        f"Slope {slope} Ha/atom/ps (one standard error) over {len(x):,} frames; "
        f"fluctuation about the line {float(result['fluctuation']):.1e} Ha/atom."
    )
    if short := np.ptp(x) < SHORT_RUN:
        caption += " So short a run cannot tell a drift from a part of one vibration."
    elif abs(result["slope"]) < 2 * result["slope_error"]:
        caption += " The slope is within two standard errors of zero."
    return Panel(
        "Energy drift",
        plot(curves, "time (fs)", "Ha/atom"),
        caption,
        () if short else (Headline("Energy drift, Ha/atom/ps", slope),),
    )


def largest_forces(run: xr.Dataset) -> np.ndarray:
    """The largest force on an atom in each frame, along its free directions only."""
    projectors = freedom(run).projectors
    blocks = (run["forces"].isel(step=block).values for block in block_slices(run))
    free = (np.einsum("aij,saj->sai", projectors, block) for block in blocks)
    return np.concatenate([np.linalg.norm(block, axis=-1).max(axis=-1) for block in free])


def fit_error(run: xr.Dataset) -> Panel:
    x, x_label = _abscissa(run)
    errors = np.abs(run["fit_error"].values) / units.Hartree
    return Panel(
        "ISDF fit error",
        plot([Curve(x, errors, color=3)], x_label, "Ha/atom", level=0),
        f"Estimated error of the fitted exchange energy: at most {np.nanmax(errors):.1e} Ha/atom.",
    )


def _abscissa(run: xr.Dataset) -> tuple[np.ndarray, str]:
    if run.attrs["kind"] == "md":
        return run["time"].values, "time (fs)"
    return run["step"].values, "step"
