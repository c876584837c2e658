"""The k-points of a pw.x input as a mesh, and the points of no weight that are added to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daskisdf.errors import InputError
from daskisdf.io.espresso.kpoint_cards import automatic_mesh, listed_points
from daskisdf.io.espresso.listed_mesh import match_mesh
from daskisdf.io.espresso.symmetry import IDENTITY, Usage
from daskisdf.io.espresso.syntax import Card, PwInput
from daskisdf.settings import Settings

_LIGHT = 1e-3  # of the largest weight; in a mesh the least is 1/48 of it
_FELT, _TOO_HEAVY = 1e-5, 1e-3  # shares of the whole weight, for all added points together
_EXACT_POINT, _EXACT_WEIGHT = 1e-5, 1e-4


@dataclass(frozen=True)
class Sampling:
    """`lines` counts the points that a list gives for the mesh, and is 0 if there is no list.

    The `added` points are fractional, and have no weight.
    """

    mesh: list[int]
    shift: list[int]
    lines: int = 0
    added: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))


def read_sampling(
    found: PwInput, usage: Usage, overrides: Mapping[str, Any], notes: list[str]
) -> Sampling:
    card, sampling = found.cards.get("K_POINTS"), Sampling([1, 1, 1], [0, 0, 0])
    if card and card.option == "automatic":
        mesh, shift = automatic_mesh(card)
        sampling = Sampling(list(Settings.read("kpts", overrides.get("kpts", mesh))), shift)
    elif card and card.option != "gamma" and "kpts" not in overrides:
        sampling = _from_list(found, card, usage, notes)
    if more := found.cards.get("ADDITIONAL_K_POINTS"):
        return replace(
            sampling, added=np.vstack([sampling.added, listed_points(found, more).points])
        )
    return sampling


def _from_list(found: PwInput, card: Card, usage: Usage, notes: list[str]) -> Sampling:
    listed = listed_points(found, card)
    if not listed.weights.any():
        raise card.line.error("all these k-points have weight zero; list a mesh with them")
    light = listed.weights < _LIGHT * listed.weights.max()
    share = listed.weights[light].sum() / listed.weights.sum()
    if share > _TOO_HEAVY:
        raise card.line.error(
            f"{light.sum()} k-points are too light for a mesh, yet hold {share:.2g} of the "
            "weight; give them weight zero"
        )
    heavy = replace(listed, points=listed.points[~light], weights=listed.weights[~light])
    try:
        match = match_mesh(heavy, [IDENTITY, usage.crystal.rotations, usage.lattice])
    except InputError as reason:
        raise card.line.error(_refusal(found, card, reason)) from None
    if match.mesh != [1, 1, 1] or any(match.shift):
        mesh = " ".join(map(str, [*match.mesh, *match.shift]))
        notes.append(f"The list of k-points is the mesh of K_POINTS automatic {mesh}.")
    if match.coordinate_error > _EXACT_POINT or match.weight_error > _EXACT_WEIGHT:
        notes.append(
            f"The listed k-points are up to {match.coordinate_error:.1g} off the mesh, and their "
            f"weights {match.weight_error:.2%}. pw.x takes them as written; here they are exact."
        )
    if share > _FELT:
        notes.append(f"The added k-points hold {share:.1g} of the weight in pw.x, and none here.")
    return Sampling(match.mesh, match.shift, len(heavy.points), listed.points[light])


def _refusal(found: PwInput, card: Card, reason: InputError) -> str:
    if card.option.endswith(("_b", "_c")):
        return (
            "an SCF needs a mesh of k-points, and this path or plane is none; give a mesh here and "
            "this card as ADDITIONAL_K_POINTS, or use 'daskisdf bands' after the SCF"
        )
    as_it_is = "with nosym no rotated copies are added to the list, and " * found.flag(
        "nosym", False
    )
    return (
        f"the list of K_POINTS must be a whole or irreducible mesh, but {as_it_is}{reason}; "
        "use K_POINTS automatic or --kpts, and weight zero for the points of a band structure"
    )
