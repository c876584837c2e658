"""The density of states of a run's last checkpoint."""

import numpy as np
import xarray as xr
from ase import units
from scipy.sparse import csc_array

from daskisdf.analysis.frames import Store, require_positive
from daskisdf.errors import InputError
from daskisdf.io.store import read_electrons

POINTS_IN_A_WIDTH = 5
WIDTHS_IN_A_TAIL = 6
MOST_POINTS = 10_000_000
MOST_VALUES = 100_000_000  # of all projected curves together


def density_of_states(store: Store, *, width: float = 0.1) -> xr.Dataset:
    """The density of states `dos` and its `occupied` part by (spin, energy), per eV and cell.

    Each eigenvalue is a Gaussian of standard deviation `width` in eV. Energies are not shifted:
    `fermi_level` is on their scale, and so is `complete_below`, the bottom of the highest band,
    above which states are missing. `spin` is "both", or "up" and "down".
    """
    require_positive(width, "width", "eV")
    stored = read_electrons(store)
    weights = np.broadcast_to(stored.kpoint_weights[:, None], stored.eigenvalues.shape)
    states, electrons = weights * 2 / len(weights), weights * stored.occupations
    return broadened(stored.eigenvalues, states, electrons, stored.fermi_level, width)


def spin_names(spins: int) -> list[str]:
    return ["both"] if spins == 1 else ["up", "down"]


def broadened(
    eigenvalues: np.ndarray,
    states: np.ndarray,
    electrons: np.ndarray,
    fermi_level: float,
    width: float,
    shares: np.ndarray | None = None,
) -> xr.Dataset:
    """The dataset of bands in Ha that add so many `states` and `electrons` to the cell.

    These run over spin, k-point and band. `shares` has a further index, the group of `pdos`.
    """
    eigenvalues = eigenvalues * units.Hartree
    spacing, margin = width / POINTS_IN_A_WIDTH, WIDTHS_IN_A_TAIL * POINTS_IN_A_WIDTH
    points = int(np.ptp(eigenvalues) / spacing) + 2 * margin + 2
    if points > MOST_POINTS or (shares is not None and points * shares.shape[-1] > MOST_VALUES):
        raise InputError(f"width={width:g} eV needs {points:,} energies. Make it larger.")
    energies = eigenvalues.min() + spacing * (np.arange(points) - margin)

    gaussians = []  # by spin: a column for each eigenvalue
    for centers in eigenvalues.reshape(len(eigenvalues), -1, 1):
        near = np.rint((centers - energies[0]) / spacing).astype(int)
        near = near + np.arange(-margin, margin + 1)
        values = np.exp(-0.5 * ((energies[near] - centers) / width) ** 2) / np.sqrt(2 * np.pi)
        columns = (values.ravel() / width, near.ravel(), near.shape[1] * np.arange(len(near) + 1))
        gaussians.append(csc_array(columns, shape=(points, len(near))))

    def curves(heights: np.ndarray, *dims: str) -> xr.Variable:
        flat = heights.reshape(len(heights), -1, *heights.shape[3:])
        values = np.array([(matrix @ each).T for matrix, each in zip(gaussians, flat, strict=True)])
        return xr.Variable(("spin", *dims, "energy"), values, {"units": "1/eV"})

    projected = {} if shares is None else {"pdos": curves(states[..., None] * shares, "group")}
    return xr.Dataset(
        {
            "dos": curves(states),
            "occupied": curves(electrons),
            **projected,
            "fermi_level": ((), fermi_level * units.Hartree, {"units": "eV"}),
            "complete_below": ((), eigenvalues[..., -1].min(), {"units": "eV"}),
        },
        coords={
            "spin": spin_names(len(eigenvalues)),
            "energy": ("energy", energies, {"units": "eV"}),
        },
        attrs={"width": width},
    )
