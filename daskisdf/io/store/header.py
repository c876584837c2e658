"""What a store says about its job: all that is needed to start it again without any input file."""

import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from daskisdf import __version__
from daskisdf.io.store.files import DamagedStoreError
from daskisdf.io.store.groups import METADATA, Group
from daskisdf.io.store.variables import SYSTEM
from daskisdf.settings import Settings

Location = str | os.PathLike[str]

_PACKAGES = ("ase", "dask", "distributed", "ducc0", "numpy", "pyscf", "scipy")


@dataclass(frozen=True, eq=False)
class Header:
    """`settings` and `parameters` are user values. A pseudopotential is its `name` and `text`."""

    kind: str
    title: str
    settings: Mapping[str, Any]
    parameters: Mapping[str, Any]
    pseudopotentials: Mapping[str, Mapping[str, str]]
    system: Mapping[str, np.ndarray]

    def attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "system"}


def header_of(path: Path, root: Group) -> Header:
    names = ("kind", "title", "settings", "parameters", "pseudopotentials")
    try:
        system = {name: root.arrays[name].read() for name in SYSTEM}
        return Header(**{name: root.attributes[name] for name in names}, system=system)
    except KeyError as error:
        cause = f"{path / METADATA} lacks {error}."
    except DamagedStoreError as error:
        cause = str(error)
    raise DamagedStoreError(f"The store is damaged: {cause} Restore the file from a copy.")


def stored_settings(values: Mapping[str, Any]) -> Settings:
    """The settings of a store. A run of format 1 knew no symmetry, and must go on without."""
    return Settings.parse({"symmetry": False, **values})


def located(store: Location) -> Path:
    """An absolute path, which means the same to workers in another directory."""
    return Path(store).expanduser().resolve()


def versions() -> dict[str, str]:
    found = {"daskisdf": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found
