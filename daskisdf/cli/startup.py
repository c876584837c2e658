"""The program as a process of its own, with a quick start and a quick end.

Importing SciPy and Dask makes a few hundred thousand objects that live for ever. Looking through
them for garbage, again and again during the imports and once more at exit, costs as much as
a small SCF. So do the modules and docstrings that they prepare and no job looks at.
"""

import gc
import os
import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from typing import Any

from daskisdf.cli import main

_USUAL = gc.get_threshold()
_SELDOM = (500_000, *_USUAL[1:])
# SciPy, Dask and ASE import these and never call them.
_IDLE = ("numpy.f2py", "numpy.testing", "scipy.fftpack", "ase.spacegroup")


def program() -> None:
    gc.set_threshold(*_SELDOM)
    for name in ("stdin", "stdout", "stderr"):
        if getattr(sys, name) is None:  # closed; else a file of the store would get its number
            setattr(sys, name, open(os.devnull, "r+"))  # noqa: PTH123, SIM115
    try:
        main(prog_name="daskisdf")
    finally:
        gc.freeze()
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except OSError:  # Python would try again at exit, and change the exit status
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def lighten() -> None:
    """Spare a job's imports their idle work. Only the program's own process is changed."""
    if gc.get_threshold() != _SELDOM:
        return
    for name in _IDLE:
        _defer(name)
    import dask.utils

    # It rewrites NumPy's docstring for each of 300 functions of dask.array.
    dask.utils.derived_from = lambda *_, **__: lambda function: function


def _defer(name: str) -> None:
    """Let a module count as imported, and run it when something is first asked of it."""
    spec = None if name in sys.modules else find_spec(name)
    if spec is None or (loader := spec.loader) is None:
        return
    module = sys.modules[name] = module_from_spec(spec)

    def load(attribute: str) -> Any:
        del vars(module)["__getattr__"]
        loader.exec_module(module)
        return getattr(module, attribute)

    vars(module)["__getattr__"] = load
    package, _, child = name.rpartition(".")
    setattr(sys.modules[package], child, module)


def finish(last_module: str) -> None:
    """End the start-up: from here on garbage may hold large arrays, and is collected as usual."""
    import_module(last_module)
    if gc.get_threshold() == _SELDOM:
        gc.freeze()
        gc.set_threshold(*_USUAL)
