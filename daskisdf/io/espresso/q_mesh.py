"""The q-mesh of exchange that pw.x ends up with, which is not always the one that nqx asks for."""

import itertools

import numpy as np

from daskisdf.errors import InputError
from daskisdf.io.espresso.kpoints import Sampling
from daskisdf.io.espresso.symmetry import Usage
from daskisdf.io.espresso.syntax import PwInput

_SAME_POINT = 1e-6  # fractional, as in pw.x
_MOST = 100  # as for the setting kpts


def read_q_mesh(found: PwInput, sampling: Sampling, usage: Usage, notes: list[str]) -> list[int]:
    """The setting `qpts`."""
    given = np.array([found.integer(f"nqx{axis}", 0) for axis in (1, 2, 3)])
    if given.max() > _MOST:
        raise InputError(f"nqx{given.argmax() + 1} is {given.max()}. It must divide the k-mesh.")
    asked = np.where(given > 0, given, sampling.mesh)
    if is_single_point(sampling, usage):
        taken, reason = np.ones(3, dtype=int), "there is only one irreducible k-point"
    elif sampling.lines:
        return _for_a_list(found, asked, sampling.mesh, notes)
    else:
        taken = _nearest_that_fits(asked, given, sampling, usage)
        reason = "it does not divide the k-mesh"
        if not (sampling.mesh % asked).any():
            reason = "the added k-points lack their k + q"
    if (taken != asked).any():
        notes.append(
            f"The q-mesh is {_text(taken)} in place of {_text(asked)}, as in pw.x, since {reason}. "
            "--qpts sets another."
        )
    return taken.tolist()


def is_single_point(sampling: Sampling, usage: Usage) -> bool:
    """Whether pw.x is left with one k-point. It then takes the crystal for a molecule."""
    if len(sampling.added) or sampling.lines > 1 or np.prod(sampling.mesh) > 48:
        return False
    points = _points(sampling)
    reached = _copies(points[:1], usage.crystal.rotations, usage.time_reversal)
    return _are_among((points @ usage.lattice).reshape(-1, 3), reached)


def _for_a_list(found: PwInput, asked: np.ndarray, mesh: list[int], notes: list[str]) -> list[int]:
    """With a list pw.x has neither a default nor a second choice."""
    entries = [found.get(f"nqx{axis}") for axis in (1, 2, 3)]
    for entry, size, count in zip(entries, mesh, asked, strict=True):
        if entry and size % count:
            raise entry.refusal(f"It must divide {size}, the size of the listed mesh.")
    if not all(entry and entry.integer > 0 for entry in entries):
        notes.append(f"pw.x needs all three nqx with a list. Here the q-mesh is {_text(asked)}.")
    return asked.tolist()


def _nearest_that_fits(
    asked: np.ndarray, given: np.ndarray, sampling: Sampling, usage: Usage
) -> np.ndarray:
    """pw.x tries one point fewer along every axis, then one more, then two fewer, and so on."""

    def fits(mesh: np.ndarray) -> bool:
        if (sampling.mesh % mesh).any():
            return False
        # For the points of ADDITIONAL_K_POINTS, pw.x adds those at k + q itself.
        if not len(sampling.added) or (given.max() > 1 and not (given.clip(0) % mesh).any()):
            return True
        copies = _copies(sampling.added, usage.crystal.rotations, time_reversal=True)
        neighbours = sampling.added[:, None] + np.diag(1 / mesh)
        return _are_among(neighbours, np.vstack([_points(sampling), copies]))

    offsets = (sign * size for size in itertools.count(1) for sign in (-1, 1))
    trials = (np.clip(asked + offset, 1, sampling.mesh) for offset in offsets)
    return next(filter(fits, itertools.chain([asked], trials)))


def _points(sampling: Sampling) -> np.ndarray:
    steps = np.indices(sampling.mesh).reshape(3, -1).T
    return (steps + np.array(sampling.shift) / 2) / sampling.mesh


def _copies(points: np.ndarray, rotations: np.ndarray, time_reversal: bool) -> np.ndarray:
    turned = (points @ rotations).reshape(-1, 3)
    return np.concatenate([turned, -turned]) if time_reversal else turned


def _are_among(points: np.ndarray, others: np.ndarray) -> bool:
    from scipy.spatial import KDTree

    # Twice, since a tiny negative number leaves the remainder 1.
    distances, _ = KDTree(others % 1 % 1, boxsize=1).query(points % 1 % 1, p=np.inf)
    return bool((distances < _SAME_POINT).all())


def _text(mesh: np.ndarray) -> str:
    return " x ".join(map(str, mesh))
