"""Panels of structure and motion."""

from itertools import combinations_with_replacement

import numpy as np
import xarray as xr

from daskisdf.analysis.diffusion import mean_square_displacement
from daskisdf.analysis.infrared import infrared_spectrum
from daskisdf.analysis.rdf import radial_distribution
from daskisdf.analysis.report.page import Panel
from daskisdf.analysis.report.plots import Curve, plot
from daskisdf.analysis.spectrum import power_spectrum

RDF_CENTERS = 100_000  # atoms times frames: enough for a smooth curve
RDF_FRAMES = 2000


def structure(run: xr.Dataset) -> Panel:
    if run.attrs["kind"] != "md":
        run = run.isel(step=[-1])
    frames = min(RDF_FRAMES, max(1, RDF_CENTERS // run.sizes["atom"]))
    result = radial_distribution(run, bins=150, every=-(-run.sizes["step"] // frames))
    pairs = combinations_with_replacement(result["center"].values, 2)
    curves = [
        Curve(result["r"].values, result["g"].loc[a, b].values, f"{a}-{b}", color=i)
        for i, (a, b) in enumerate(pairs)
    ]
    used = result.attrs["frames"]
    source = "the last frame" if run.sizes["step"] == 1 else f"{used:,} frames"
    caption = f"From {source}, with all periodic images, in bins of 0.04 Å."
    return Panel("Radial distribution", plot(curves, "r (Å)", "g(r)", level=1), caption)


def vibrations(run: xr.Dataset) -> Panel:
    result = power_spectrum(run)
    x = result["wavenumber"].values
    shown = _with_peaks(x, result["total"].values)
    curves = [
        Curve(x[shown], 1000 * power.values[shown], str(power["element"].values), color=i)
        for i, power in enumerate(result["power"])
    ]
    if len(curves) > 1:
        total = 1000 * result["total"].values[shown]
        curves.append(Curve(x[shown], total, "total", color=None, dashed=True))
    return Panel(
        "Power spectrum",
        plot(curves, "wavenumber (1/cm)", "meV cm"),
        "Of the mass-weighted velocities; the area is the mean kinetic energy. "
        f"Resolution {result.attrs['resolution']:.0f} /cm, highest wavenumber {x[-1]:.0f} /cm.",
        warning=result.attrs.get("warning", ""),
    )


def infrared(run: xr.Dataset) -> Panel:
    result = infrared_spectrum(run)
    x, y = result["wavenumber"].values, result["absorption"].values
    shown = _with_peaks(x, y)
    return Panel(
        "Infrared spectrum",
        plot([Curve(x[shown], y[shown])], "wavenumber (1/cm)", "absorption (1/cm)"),
        "The absorption coefficient times the refractive index, from the Berry-phase dipole, with "
        f"the harmonic quantum correction at {result.attrs['temperature']:.0f} K. Resolution "
        f"{result.attrs['resolution']:.0f} /cm. In all, "
        f"{float(result['intensity'].integrate('wavenumber')):.3g} km per mole of cells.",
        warning=result.attrs.get("warning", ""),
    )


def _with_peaks(wavenumbers: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Which wavenumbers to plot: a little beyond those that hold nearly all of the area."""
    held = spectrum.cumsum()
    return wavenumbers <= max(1.2 * wavenumbers[np.argmax(held >= 0.999 * held[-1])], 100)


def displacement(run: xr.Dataset) -> Panel:
    result = mean_square_displacement(run)
    curves, remarks = [], []
    for i, symbol in enumerate(result["element"].values):
        own = result.sel(element=symbol)
        curves.append(Curve(own["lag"].values, own["msd"].values, str(symbol), color=i))
        remarks.append(f"{symbol}: {_diffusion(own)}.")
    image = plot(curves, "lag (fs)", "Å²", shade=result.attrs["fit"])
    caption = "Over all time origins, fitted in the shaded range. " + " ".join(remarks)
    return Panel("Mean-square displacement", image, caption)


def _diffusion(own: xr.Dataset) -> str:
    exponent, error = float(own["exponent"]), float(own["diffusion_error"])
    if np.isnan(exponent):
        return "at rest"
    if abs(exponent - 1) > 0.25:
        return f"not diffusive (grows as the power {exponent:.1f} of the lag)"
    # A vibration passes through the power 1 on its way from free flight to its plateau.
    if own["msd"].max() < 1:
        return "moved under 1 Å, too little for a diffusion coefficient"
    bar = f" ± {error:.1e}" if np.isfinite(error) else ""
    return f"D = {float(own['diffusion']):.2e}{bar} cm²/s"
