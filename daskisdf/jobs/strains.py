"""The ways in which a cell may change during a relaxation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from daskisdf.basis.lattice import lattice_group

# Singular values below this are rounding, or the error of a lattice given to a few digits.
_ROUNDING = 1e-4
_UNIT = np.eye(9).reshape(9, 3, 3)


@dataclass(frozen=True, eq=False)
class Strains:
    """The allowed displacement gradients D, which take a cell to cell @ (1 + D).T.

    `dofree` is a `cell_dofree` of pw.x. `kept` has the rows of further linear conditions on D.
    """

    dofree: str
    kept: np.ndarray

    @classmethod
    def of(cls, cell: np.ndarray, dofree: str, keep_lattice: bool, slab: bool) -> Self:
        images = [np.zeros_like(_UNIT)]
        if keep_lattice:
            images.append(_UNIT - _lattice_average(cell))
        if slab:
            images.append(_out_of_plane(np.cross(cell[0], cell[1])))
        return cls(dofree, _rows(*images))

    @property
    def holds_components(self) -> bool:
        """Whether the conditions are on components of the cell's vectors, and not on the strain."""
        return self.dofree not in ("all", "volume", "shape", "2Dxy", "2Dshape")

    def projector(self, cell: np.ndarray) -> np.ndarray:
        """The 9x9 projector on the flattened D that are allowed at `cell`."""
        _, weights, directions = np.linalg.svd(np.vstack([self.kept, self._conditions(cell)]))
        free = directions[weights < _ROUNDING]
        return free.T @ free

    def _conditions(self, cell: np.ndarray) -> np.ndarray:
        if self.holds_components:
            directions = cell / np.linalg.norm(cell, axis=1)[:, None]
            return _rows(directions @ _UNIT.transpose(0, 2, 1) * _held(self.dofree))
        isotropic = np.trace(_UNIT, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
        out_of_plane = _out_of_plane(np.array([0.0, 0.0, 1.0]))
        conditions = {
            "all": [],
            "volume": [_UNIT - isotropic],
            "shape": [isotropic],
            "2Dxy": [out_of_plane],
            "2Dshape": [out_of_plane, isotropic],
        }
        return _rows(_UNIT - _UNIT.transpose(0, 2, 1), *conditions[self.dofree])


def _rows(*images: np.ndarray) -> np.ndarray:
    """The conditions that linear maps vanish, from their images of the nine unit matrices."""
    return np.hstack([each.reshape(9, 9) for each in images]).T


def _held(dofree: str) -> np.ndarray:
    """Which Cartesian components (columns) of which vectors (rows) stay as they are."""
    if set(dofree) <= set("xyz"):
        return ~np.diag([axis in dofree for axis in "xyz"])
    if dofree in ("a", "b", "c"):
        return np.diag([vector == dofree for vector in "abc"])
    vectors = dofree.removeprefix("fix").removeprefix("epitaxial_")
    return np.array([[vector in vectors] * 3 for vector in "abc"])


def _out_of_plane(normal: np.ndarray) -> np.ndarray:
    plane = np.eye(3) - np.outer(normal, normal) / (normal @ normal)
    return _UNIT - plane @ _UNIT @ plane


def _lattice_average(cell: np.ndarray) -> np.ndarray:
    """The strains of the nine unit matrices, averaged over the point group of the lattice."""
    rotations = cell.T @ lattice_group(cell).rotations @ np.linalg.inv(cell.T)
    strains = (_UNIT + _UNIT.transpose(0, 2, 1)) / 2
    return np.einsum("rij,njk,rlk->nil", rotations, strains, rotations) / len(rotations)
