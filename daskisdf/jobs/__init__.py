"""Whole calculations, which can be stored, stopped and resumed. Private.

Each name is imported at its first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from daskisdf.jobs.launch import (
        check_new_store,
        check_old_store,
        resume,
        run_md,
        run_relax,
        run_scf,
        stored_job,
    )

__all__ = [
    "check_new_store",
    "check_old_store",
    "resume",
    "run_md",
    "run_relax",
    "run_scf",
    "stored_job",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.launch"), name)
