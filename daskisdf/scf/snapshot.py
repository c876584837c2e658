"""Frames as flat dictionaries of arrays, for a checkpoint. The names are in the store format."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from daskisdf.basis.state import Channel, Slot
from daskisdf.errors import InputError
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.layouts import adopt
from daskisdf.scf.extrapolation import Frame


def flatten(prefix: str, frames: Sequence[Frame]) -> dict[str, Any]:
    flat: dict[str, Any] = {f"{prefix}_length": len(frames)}
    for age, frame in enumerate(frames):
        name = f"{prefix}{age}"
        flat[f"{name}_positions"] = frame.positions
        flat[f"{name}_deformation"] = frame.deformation
        flat[f"{name}_occupations"] = np.array([each.occupations for each in frame.channels])
        flat[f"{name}_levels"] = np.array([each.levels for each in frame.channels])
        flat |= {f"{name}_orbitals{n}": each.orbitals for n, each in enumerate(frame.channels)}
    return flat


def unflatten(prefix: str, flat: Mapping[str, Any], slots: Sequence[Slot]) -> list[Frame]:
    return [_frame(f"{prefix}{age}", flat, slots) for age in range(flat.get(f"{prefix}_length", 0))]


def _frame(name: str, flat: Mapping[str, Any], slots: Sequence[Slot]) -> Frame:
    stored = [flat[f"{name}_orbitals{index}"] for index in range(len(slots))]
    if any(each.shape[1] != slot.sphere.size for each, slot in zip(stored, slots, strict=True)):
        raise InputError("The stored orbitals do not belong to the stored cell and cutoff.")
    orbitals = evaluate([adopt(each, slot.rows) for each, slot in zip(stored, slots, strict=True)])
    occupations, levels = np.array(flat[f"{name}_occupations"]), np.array(flat[f"{name}_levels"])
    channels = [Channel(*each) for each in zip(slots, orbitals, occupations, levels, strict=True)]
    return Frame(
        np.array(flat[f"{name}_positions"]), channels, np.array(flat[f"{name}_deformation"])
    )
