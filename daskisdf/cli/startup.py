"""The program as a process of its own, with a quick start and a quick end.

Importing SciPy and Dask makes a few hundred thousand objects that live for ever. Looking through
them for garbage, again and again during the imports and once more at exit, costs as much as
a small SCF.
"""

import gc
import os
import sys
from importlib import import_module

from daskisdf.cli import main

_USUAL = gc.get_threshold()
_SELDOM = (500_000, *_USUAL[1:])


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


def finish(last_module: str) -> None:
    """End the start-up: from here on garbage may hold large arrays, and is collected as usual."""
    import_module(last_module)
    if gc.get_threshold() == _SELDOM:
        gc.freeze()
        gc.set_threshold(*_USUAL)
