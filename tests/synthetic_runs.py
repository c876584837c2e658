"""Datasets in the form of `open_run`, for motions whose analysis is known."""

import numpy as np
import xarray as xr


def run_of(atoms, *, interval=1.0, times=None, **series):
    """A run of dynamics on `atoms`; each of `series` runs along the steps."""
    steps = len(next(iter(series.values())))
    dims = ("step", "atom", "xyz")
    return xr.Dataset(
        {name: (dims[: values.ndim], values) for name, values in series.items()}
        | {
            "numbers": ("atom", atoms.numbers),
            "masses": ("atom", atoms.get_masses()),
            "cell": (("vector", "xyz"), atoms.cell.array),
        },
        coords={
            "step": np.arange(steps),
            "time": ("step", np.arange(steps) * interval if times is None else times),
        },
        attrs={"kind": "md"},
    )
