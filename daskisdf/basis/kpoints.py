"""Regular meshes of k-points, reduced by time reversal and the crystal's symmetry."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from daskisdf.basis.grid import Shape
from daskisdf.basis.symmetry import Symmetry


@dataclass(frozen=True, eq=False)
class Images:
    """Points of a mesh as sign x k R: the irreducible k, the operation and the sign of each."""

    sources: np.ndarray
    operations: np.ndarray
    signs: np.ndarray


@dataclass(frozen=True)
class KPoints:
    """A Monkhorst-Pack mesh. `shift` is 1 along the axes moved off Gamma by half a step.

    `symmetry` keeps the unshifted mesh. Densities are averaged over all of it, as in pw.x, which
    amounts to adding the rotated copies of a shifted mesh.
    """

    shape: Shape = (1, 1, 1)
    shift: Shape = (0, 0, 0)
    symmetry: Symmetry = field(default_factory=Symmetry)

    @classmethod
    def reduced(cls, shape: Shape, shift: Shape, qpts: Shape, crystal: Symmetry) -> "KPoints":
        """With the operations that keep the meshes of k and q, if they remove any k-point."""
        keeps = keep_mesh(crystal.rotations, shape) & keep_mesh(crystal.rotations, qpts)
        mesh = cls(shape, shift, crystal.subgroup(keeps))
        idle = len(mesh.kpoints) == len(mesh.halved.kpoints) and mesh.group == mesh.symmetry
        return mesh.halved if idle else mesh

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_gamma(self) -> bool:
        return self.size == 1 and not any(self.shift)

    @property
    def halved(self) -> "KPoints":
        """The mesh with one of each pair k and -k."""
        return plain_mesh(self.shape, self.shift)

    @cached_property
    def group(self) -> Symmetry:
        """The operations that take the shifted mesh into itself."""
        return self.symmetry.subgroup(keep_mesh(self.symmetry.rotations, self.shape, self.shift))

    @cached_property
    def whole(self) -> np.ndarray:
        """All points, in fractions of the reciprocal vectors within [-1/2, 1/2)."""
        fractions = (
            np.indices(self.shape).reshape(3, -1).T + np.array(self.shift) / 2
        ) / self.shape
        return fractions - (fractions >= 0.5)

    @cached_property
    def kpoints(self) -> np.ndarray:
        """The irreducible points."""
        turned = (self.places(sign * self.whole @ self.group.rotations) for sign in (1, -1))
        return self.whole[np.vstack(list(turned)).min(axis=0) == np.arange(self.size)]

    @cached_property
    def weights(self) -> np.ndarray:
        return np.bincount(self._images.sources) / self.size

    @cached_property
    def paired(self) -> np.ndarray:
        """Whether -k is another point of the mesh than k, for each irreducible one."""
        return self.places(self.kpoints) != self.places(-self.kpoints)

    def places(self, kpoints: np.ndarray) -> np.ndarray:
        """The index in `whole` of points of the mesh, or of their periodic images."""
        steps = np.rint(kpoints * self.shape - np.array(self.shift) / 2).astype(int)
        return np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), self.shape, mode="wrap")

    def images(self, kpoints: np.ndarray) -> Images:
        """How points of the mesh unfold from the irreducible ones."""
        places = self.places(kpoints)
        return Images(*(each[places] for each in vars(self._images).values()))

    @cached_property
    def _images(self) -> Images:
        turned = self.kpoints @ self.group.rotations
        places = self.places(np.array([turned, -turned]))
        first = np.unique(places, return_index=True)[1]
        reversed_, operations, sources = np.unravel_index(first, places.shape)
        return Images(sources, operations, 1 - 2 * reversed_)


plain_mesh = lru_cache(maxsize=16)(KPoints)


def keep_mesh(
    rotations: np.ndarray, mesh: Sequence[int], shift: Sequence[int] = (0, 0, 0)
) -> np.ndarray:
    """Whether each rotation maps the mesh onto itself."""
    sizes, half = np.array(mesh), np.array(shift) / 2
    points = (np.vstack([np.zeros(3), np.eye(3)]) + half) / sizes  # these span the mesh
    steps = points @ rotations * sizes - half
    return np.abs(steps - steps.round()).max(axis=(-2, -1)) < 1e-9
