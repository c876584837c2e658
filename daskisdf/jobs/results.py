"""A `Result` as parts of a checkpoint, so that a finished job is never computed again."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from daskisdf.scf.result import ExchangeReport, Result
from daskisdf.settings import Settings

_ARRAYS = ("eigenvalues", "occupations", "kpoints", "kpoint_weights", "density")
_VALUES = (
    *("free_energy", "zero_smearing_energy", "forces", "magnetization"),
    *("functional", "real_orbitals", "error"),
    *("fermi_levels", "absolute_magnetization", "atomic_moments"),
    *("space_group", "irreducible_kpoints", "stress", "pulay_stress", "vacuum_levels"),
)


def parts_of(result: Result, step: int, positions: np.ndarray) -> dict[str, Mapping[str, Any]]:
    electrons = {name: np.asarray(getattr(result, name)) for name in _ARRAYS} | {
        "step": step,
        "positions": positions,
        "fermi_level": result.fermi_level,
    }
    values = {name: getattr(result, name) for name in _VALUES} | {
        "energy_terms": {name: float(energy) for name, energy in result.energy_terms.items()},
        "exchange": result.exchange and asdict(result.exchange),
    }
    return {"electrons": electrons, "result": values}


def result_from(parts: Mapping[str, Mapping[str, Any]]) -> Result:
    """Its cost is that of reading it: no iteration and no exchange build."""
    electrons, values = parts["electrons"], dict(parts["result"])
    if exchange := values["exchange"]:
        tuples = {name: tuple(exchange[name]) for name in ("grid", "automatic")}
        values["exchange"] = ExchangeReport(**exchange | tuples)
    if levels := values.get("fermi_levels"):
        values["fermi_levels"] = tuple(levels)
    values |= {name: electrons[name] for name in (*_ARRAYS, "fermi_level")}
    return Result(**values, iterations=0, semilocal_iterations=0, exchange_builds=0, seconds={})


def with_weightless(
    result: Result, kpoints: np.ndarray, eigenvalues: np.ndarray, settings: Settings
) -> Result:
    """`result` with further k-points of weight zero, whose bands are filled like the mesh's."""
    from daskisdf.scf.occupations import SMEARINGS

    occupations = np.broadcast_to(result.occupations[:, :1], eigenvalues.shape)
    if settings.smearing and settings.smearing_width:
        levels = np.reshape(result.fermi_levels or result.fermi_level, (-1, 1, 1))
        depths = (levels - eigenvalues) / settings.smearing_width
        occupations = SMEARINGS[settings.smearing].occupation(depths) * 2 / len(eigenvalues)
    return replace(
        result,
        kpoints=np.concatenate([result.kpoints, kpoints]),
        kpoint_weights=np.pad(result.kpoint_weights, (0, len(kpoints))),
        eigenvalues=np.concatenate([result.eigenvalues, eigenvalues], axis=1),
        occupations=np.concatenate([result.occupations, occupations], axis=1),
    )
