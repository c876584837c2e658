"""The density of states of a run's last checkpoint."""

import numpy as np
import xarray as xr
from ase import units

from daskisdf.analysis.frames import Store, require_positive
from daskisdf.errors import InputError
from daskisdf.io.store import read_electrons

POINTS_IN_A_WIDTH = 5
WIDTHS_IN_A_TAIL = 6
MOST_POINTS = 10_000_000


def density_of_states(store: Store, *, width: float = 0.1) -> xr.Dataset:
    """The density of states `dos` and its `occupied` part by (spin, energy), per eV and cell.

    Each eigenvalue is a Gaussian of standard deviation `width` in eV. Energies are not shifted:
    `fermi_level` is on their scale, and so is `complete_below`, the bottom of the highest band,
    above which states are missing. `spin` is "both", or "up" and "down".
    """
    require_positive(width, "width", "eV")
    electrons = read_electrons(store)
    eigenvalues = np.asarray(electrons.eigenvalues) * units.Hartree
    weights = np.broadcast_to(np.asarray(electrons.kpoint_weights)[:, None], eigenvalues.shape)
    spins = ["both"] if len(eigenvalues) == 1 else ["up", "down"]

    spacing, margin = width / POINTS_IN_A_WIDTH, WIDTHS_IN_A_TAIL * POINTS_IN_A_WIDTH
    points = int(np.ptp(eigenvalues) / spacing) + 2 * margin + 2
    if points > MOST_POINTS:
        raise InputError(f"width={width:g} eV needs {points:,} energies. Make it larger.")
    energies = eigenvalues.min() + spacing * (np.arange(points) - margin)

    def broadened(states: np.ndarray) -> np.ndarray:
        curves = np.zeros((len(eigenvalues), points))
        for curve, centers, heights in zip(curves, eigenvalues, states * weights, strict=True):
            centers, heights = centers.reshape(-1, 1), heights.reshape(-1, 1)
            near = np.rint((centers - energies[0]) / spacing).astype(int)
            near = near + np.arange(-margin, margin + 1)
            gaussians = np.exp(-0.5 * ((energies[near] - centers) / width) ** 2)
            np.add.at(curve, near, heights * gaussians)
        return curves / (width * np.sqrt(2 * np.pi))

    dims = ("spin", "energy")
    return xr.Dataset(
        {
            "dos": (dims, broadened(np.array(2 / len(spins))), {"units": "1/eV"}),
            "occupied": (dims, broadened(np.asarray(electrons.occupations)), {"units": "1/eV"}),
            "fermi_level": ((), electrons.fermi_level * units.Hartree, {"units": "eV"}),
            "complete_below": ((), eigenvalues[..., -1].min(), {"units": "eV"}),
        },
        coords={"spin": spins, "energy": ("energy", energies, {"units": "eV"})},
        attrs={"width": width},
    )
