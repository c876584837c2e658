"""Partly filled degenerate levels, where the electrons may have less symmetry than the atoms."""

from dataclasses import dataclass

import numpy as np

from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.symmetry import rotated
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import blocks, defer
from daskisdf.parallel.kernels import overlap, squared_modulus
from daskisdf.parallel.layouts import by_band


@dataclass(frozen=True)
class DegeneracyOptions:
    broken: float = 0.05  # the electrons of a k-point that an operation may move to other states
    degenerate: float = 1e-3  # eigenvalues this close belong to one level, in Ha
    partial: float = 0.05  # a band's mean occupation is this far from full and empty
    narrow: float = 0.25  # exchange does not split the levels of a wider band, in Ha


DEGENERACY = DegeneracyOptions()


class BrokenSymmetryError(Exception):
    """The orbitals of an SCF lack the symmetry that it assumed."""


def breaks_symmetry(psi: Wavefunctions) -> bool:
    """Whether an operation that keeps a k-point changes the occupied states there."""
    mesh, changes = psi.basis.mesh, []
    for each in psi if len(mesh.group) > 1 else ():
        kpoint = np.array(each.plane_waves.kpoint)
        keeping = [
            (mesh.group.operations[n], sign)
            for sign in (1, -1)
            for n in np.flatnonzero(
                mesh.places(sign * kpoint @ mesh.group.rotations) == mesh.places(kpoint)
            )
            if n
        ]
        arguments = (blocks(by_band(each.coefficients)), each.plane_waves, each.occupations)
        changes.append(defer("symmetry", _largest_change, *arguments, tuple(keeping)))
    return bool(max(evaluate(changes), default=0) > DEGENERACY.broken)


def has_open_level(psi: Wavefunctions) -> bool:
    """Whether a narrow band is partly filled, and degenerate with the next at some k-point."""
    parts = (psi.eigenvalues[:, : psi.bands], psi.occupations[:, : psi.bands])
    for eigenvalues, occupations in zip(
        *(np.split(x, psi.basis.spins) for x in parts), strict=True
    ):
        filling = psi.basis.mesh.weights @ occupations
        is_open = abs(filling - 0.5) < 0.5 - DEGENERACY.partial
        is_open &= np.ptp(eigenvalues, axis=0) < DEGENERACY.narrow
        degenerate = np.diff(eigenvalues).min(axis=0, initial=np.inf) < DEGENERACY.degenerate
        if (degenerate & (is_open[1:] | is_open[:-1])).any():
            return True
    return False


def _largest_change(
    bands: list[np.ndarray],
    pw: PlaneWaves,
    occupations: np.ndarray,
    operations: tuple[tuple[tuple[float, ...], int], ...],
) -> float:
    """Half the squared distance between the density matrix and its images."""
    used = abs(occupations) > DEGENERACY.broken / 100
    orbitals, f = np.concatenate(bands)[used], occupations[used]
    images = (overlap(orbitals, rotated(orbitals, pw, pw, *each)) for each in operations)
    return max((f @ f - f @ squared_modulus(each) @ f for each in images), default=0.0)
