"""Panels of how the SCF and a relaxation came to their limits, or did not."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from ase import units

from daskisdf.analysis.report.history import largest_forces
from daskisdf.analysis.report.page import Panel
from daskisdf.analysis.report.plots import Curve, plot
from daskisdf.errors import InputError
from daskisdf.units import BOHR, GPA, HARTREE, parse_quantity

_FLOOR = 1e-3  # of the limit; what symmetry makes zero would stretch a logarithmic axis


def scf(iterations: Mapping[str, Any], step: int) -> Panel:
    """From the part of a checkpoint that `Iterations` keeps."""
    if not iterations.get("errors"):
        raise InputError("The convergence of the SCF, which this store does not record.")
    stages, tolerance = np.array(iterations["stages"]), iterations["tolerance"]
    errors, x = np.maximum(iterations["errors"], _FLOOR * tolerance), np.arange(len(stages)) + 1
    names = list(dict.fromkeys(iterations["stages"]))
    curves = [
        Curve(x[stages == name], errors[stages == name], name * (len(names) > 1), color=n)
        for n, name in enumerate(names)
    ]
    verdict = "converged in" if iterations["converged"] else "has NOT converged after"
    which, count = f" of step {step}" * (step > 0), f"{len(x)} iteration{'s' * (len(x) > 1)}"
    caption = (
        f"The SCF{which} {verdict} {count}. The tolerance, {tolerance:.1e} Ha/atom, is dotted."
    )
    caption += " Each build of exact exchange renews the estimate." * ("hybrid" in names)
    image = plot(curves, "iteration", "estimated error (Ha/atom)", log=True, level=tolerance)
    return Panel("SCF convergence", image, caption)


def forces(run: xr.Dataset) -> Panel:
    largest, limit = largest_forces(run), run.attrs["parameters"].get("fmax")
    caption = "On any atom, along the directions that are not fixed."
    if limit is not None:
        limit = parse_quantity(limit, "force", "fmax") * HARTREE / BOHR
        if largest.max() < _FLOOR * limit:
            raise InputError("The largest force, which is zero at every step.")
        largest = np.maximum(largest, _FLOOR * limit)
        caption += f" The limit fmax, {limit:.3g} eV/Å, is dotted."
    curves = [Curve(run["step"].values, largest, color=1)]
    image = plot(curves, "step", "eV/Å", log=bool((largest > 0).all()), level=limit)
    return Panel("Largest force", image, caption)


def stress(run: xr.Dataset) -> Panel:
    parameters, x = run.attrs["parameters"], run["step"].values
    limit, pressure = (
        parse_quantity(parameters[n], "pressure", n) / GPA for n in ("smax", "pressure")
    )
    left = abs(run["stress"].values / units.GPa + pressure * (np.arange(6) < 3))
    parts = {"normal": left[:, :3].max(axis=1), "shear": left[:, 3:].max(axis=1)}
    curves = [
        Curve(x, np.maximum(values, _FLOOR * limit), name, color=3 - n)
        for n, (name, values) in enumerate(parts.items())
        if n == 0 or values.max() > _FLOOR * limit
    ]
    caption = f"Beyond a pressure of {pressure:g} GPa. The limit smax, {limit:.3g} GPa, is dotted."
    if parameters["cell_dofree"] != "all" or parameters["keep_lattice"]:
        caption += " It applies only to the strains that this run allows."
    return Panel("Largest stress", plot(curves, "step", "GPa", log=True, level=limit), caption)
