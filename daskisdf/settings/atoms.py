"""The settings that mean something only beside the atoms: ASE's `kpts`, moments, cutoff hints."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.calculator import kpts2sizeandoffsets
from pydantic import Field, model_validator

from daskisdf.errors import InputError
from daskisdf.settings.electrons import KPTS, KPTS_SHIFT, OPEN_AXES, Settings
from daskisdf.settings.values import (
    CUTOFF_HINTS,
    ByElement,
    Choice,
    Kind,
    Number,
    Switch,
    plain,
    spelling,
)

_MESH_KEYS = {"size": KPTS, "density": Number(most=1000), "gamma": Switch(), "even": Switch()}
_MOMENT = Number(-100, 100)
_ECUT = Choice(*CUTOFF_HINTS, otherwise=Settings.kind("ecut"))


class KMesh(Kind):
    """Three integers, or ASE's dictionary: a mapping, or text such as "density=3 gamma=true"."""

    metavar = "N1 N2 N3|KEY=VALUE ..."

    def read(self, value: Any, name: str) -> Any:
        if isinstance(value, str) and re.search("[=:]", value):
            before, *parts = re.split(r"([A-Za-z]+)\s*[=:]", re.sub("[{}'\"]", "", value))
            if before.strip():
                raise InputError(f"{name} cannot be {value!r:.60}. Write size=4x4x4 gamma=true.")
            pairs = [(k, v.strip(" ,")) for k, v in zip(parts[::2], parts[1::2], strict=True)]
        elif isinstance(value, Mapping):
            pairs = [(str(key), entry) for key, entry in value.items() if entry is not None]
        else:
            return KPTS.read(value, name)
        mesh: dict[str, Any] = {}
        for key, entry in ((spelling(key), entry) for key, entry in pairs):
            if key not in _MESH_KEYS or key in mesh:
                raise InputError(
                    f"{name} takes size or density, gamma and even, each once; not {key!r:.30}."
                )
            mesh[key] = _MESH_KEYS[key].read(plain(entry), f"{key} of {name}")
        if "size" in mesh and "density" in mesh:
            raise InputError(f"{name} has both a size and a density. Keep one.")
        return mesh

    def write(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: _MESH_KEYS[key].write(entry) for key, entry in value.items()}
        return KPTS.write(value)

    def text(self, value: Any) -> str:
        return str(value) if isinstance(value, dict) else KPTS.text(value)


class Moments(ByElement):
    """Bohr magnetons per atom, or per element: a mapping, or text such as "Fe=3,O=0"."""

    metavar = "NUMBERS|EL=NUMBER,..."

    def read_entry(self, value: Any, name: str) -> float:
        return _MOMENT.read(plain(value), name)

    def read_whole(self, value: Any, name: str) -> list[float]:
        if isinstance(value, str):
            value = re.split(r"[\s,]+", value.strip("[](), "))
        entries = value if isinstance(value, list | tuple) else [value]
        return [self.read_entry(entry, name) for entry in entries]


class UserSettings(Settings):
    """`Settings` as users give them.

    `apply_moments`, `with_plain_mesh` and `pseudo.with_plain_cutoff` remove the rest.
    """

    ecut: Annotated[Any, _ECUT] = Field(
        description='Cutoff of the orbitals, such as "20 Ha", "40 Ry" or "544 eV". With '
        "PseudoDojo also low, normal or high: the largest such hint among the elements."
    )
    pseudopotentials: Annotated[dict[str, str] | str, ByElement()] | None = Field(
        None,
        description="pseudodojo, a GTH family or a folder; or per element also a GTH entry, a GTH "
        "file or a norm-conserving UPF file. Default: GTH for the functional.",
    )
    kpts: Annotated[Any, KMesh()] = Field(
        (1, 1, 1),
        description="The mesh of k-points, centred on Gamma unless shifted; or ASE's dictionary "
        "of size or density (points per 1/angstrom), gamma and even.",
    )
    kpts_shift: Annotated[Any, KPTS_SHIFT] | None = Field(  # type: ignore[assignment]
        None,
        description="1 shifts the mesh by half a step along that axis. "
        "Default: no shift, or that of ASE's dictionary.",
    )
    moments: Annotated[Any, Moments()] | None = Field(
        None,
        description="Initial moments in Bohr magnetons, one per atom or per element, as in Fe=3; "
        "other elements then get none. Default: the structure's.",
    )

    @model_validator(mode="after")
    def _check_shift(self) -> Self:
        _check_gamma(self.kpts, self.kpts_shift)
        return self

    @model_validator(mode="after")
    def _check_cutoffs(self) -> Self:
        """A hint is checked against the other cutoffs once it is a number."""
        return self if self.ecut in CUTOFF_HINTS else super()._check_cutoffs()  # type: ignore[operator]


def apply_moments(values: Mapping[str, Any], atoms: Atoms) -> dict[str, Any]:
    """Put the `moments` among `values` on the atoms, and return the other values."""
    others = dict(values)
    moments, symbols = UserSettings.read("moments", others.pop("moments", None)), atoms.symbols
    if isinstance(moments, dict):
        if absent := sorted(moments.keys() - set(symbols)):
            raise InputError(f"moments names {absent[0]!r}, which the structure lacks.")
        moments = [moments.get(symbol, 0.0) for symbol in symbols]
    if moments is not None:
        if len(moments) != len(atoms):
            raise InputError(
                f"moments must be a list of {len(atoms)} numbers, one per atom, not {len(moments)}."
                " Or give them per element, as in Fe=3."
            )
        atoms.arrays["initial_magmoms"] = np.array(moments)
    return others


def with_plain_mesh(values: Mapping[str, Any], atoms: Atoms) -> dict[str, Any]:
    """`values` with ASE's dictionary turned into the `kpts` and `kpts_shift` of ASE's mesh."""
    mesh, shift = (UserSettings.read(name, values.get(name)) for name in ("kpts", "kpts_shift"))
    if not isinstance(mesh, dict):
        return dict(values)
    _check_gamma(mesh, shift)
    size, offsets = kpts2sizeandoffsets(atoms=atoms, **mesh)
    if "size" not in mesh:  # a density of k-points does not apply across a vacuum
        boundary = UserSettings.read("boundary", values.get("boundary")) or "periodic"
        is_open = np.isin(range(3), OPEN_AXES[boundary])
        size, offsets = np.where(is_open, 1, size), np.where(is_open, 0, offsets)
    # A Monkhorst-Pack mesh of even size misses Gamma, and ASE's offset is half a step.
    shift = shift or [
        int(n + 1 + bool(offset)) % 2 for n, offset in zip(size, offsets, strict=True)
    ]
    return {**values, "kpts": [int(n) for n in size], "kpts_shift": list(shift)}


def _check_gamma(mesh: Any, shift: tuple[int, ...] | None) -> None:
    if isinstance(mesh, dict) and shift and mesh.get("gamma") == any(shift):
        raise InputError(f"gamma = {mesh['gamma']} in kpts contradicts kpts_shift. Keep one.")
