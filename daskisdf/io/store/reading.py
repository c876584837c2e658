"""Read a store, also while its run is going."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from daskisdf.errors import InputError
from daskisdf.io.store.checkpoints import markers_of, newest_whole, read_checkpoint
from daskisdf.io.store.files import DamagedStoreError
from daskisdf.io.store.groups import read_root
from daskisdf.io.store.header import Location, located
from daskisdf.units import BOHR

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Electrons:
    """The last converged electrons of a run, in atomic units and indexed as in `Result`."""

    step: int
    positions: np.ndarray
    eigenvalues: np.ndarray
    occupations: np.ndarray
    kpoints: np.ndarray
    kpoint_weights: np.ndarray
    fermi_level: float
    density: np.ndarray
    cell: np.ndarray


def open_run(path: Location) -> "xr.Dataset":
    """The frames that a run has stored so far, as a lazy dataset in ASE's units.

    It is what `xarray.open_zarr` gives, except that a chunk that is missing or damaged raises an
    `InputError` with the name of its file.
    """
    import xarray as xr

    root = read_root(located(path))
    variables = {}
    for name, array in root.arrays.items():
        for index in array.indices():
            if not array.file(index).exists():
                raise DamagedStoreError(
                    f"The store is damaged: {array.file(index)} is missing. Restore it from a "
                    "copy, or read the rest with xarray.open_zarr, which shows the gap as NaN."
                )
        dims = array.dims or ()
        values = array.lazy() if "step" in dims and name != "step" else array.read()
        variables[name] = xr.Variable(dims, values, dict(array.attributes))
    attributes = dict(root.attributes)
    coordinates = attributes.pop("coordinates", "").split()
    return xr.Dataset(variables, attrs=attributes).set_coords(coordinates)


def read_electrons(path: Location) -> Electrons:
    """The eigenvalues and density at the last checkpoint; with `mts`, at its last hybrid step."""
    store = located(path)
    while markers := markers_of(read_root(store)):
        try:
            _, state = newest_whole(
                markers, lambda marker: read_checkpoint(store, marker).load(["electrons"])
            )
        except DamagedStoreError:
            # A run that is going removes old checkpoints.
            if markers_of(read_root(store)) == markers:
                raise
            continue
        if state.get("electrons"):
            given = read_root(store).arrays["cell"].read() / BOHR  # unless the cell has moved
            return Electrons(**{"cell": given, **state["electrons"]})
        break
    raise InputError(f"{store} holds no converged electrons yet. Wait for the run, or resume it.")
