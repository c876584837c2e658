"""Plane-wave hybrid DFT and ab initio molecular dynamics on Dask.

Public are the names in `__all__` here, in `daskisdf.analysis` and in `daskisdf.isdf`. Every other
module is private, and may change in any release.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from daskisdf.api import resume, run
    from daskisdf.calculator import DaskISDF
    from daskisdf.errors import ConvergenceError, InputError
    from daskisdf.io.store import open_run
    from daskisdf.io.structures import read_structure
    from daskisdf.jobs.bands import band_structure

__version__ = "0.1.0"
__all__ = [
    "ConvergenceError",
    "DaskISDF",
    "InputError",
    "__version__",
    "band_structure",
    "open_run",
    "read_structure",
    "resume",
    "run",
]

_HOMES = {
    "ConvergenceError": "errors",
    "DaskISDF": "calculator",
    "InputError": "errors",
    "band_structure": "jobs.bands",
    "open_run": "io.store",
    "read_structure": "io.structures",
    "resume": "api",
    "run": "api",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    """Import each name at its first use, so that the command line starts at once."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
