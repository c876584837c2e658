"""The plane waves of a calculation: those of the density, and of the orbitals at each k-point."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from daskisdf.basis.grid import Shape, fast_grid, highest_cutoff
from daskisdf.basis.kpoints import KPoints
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.parallel.graph import EachBlock, Kernel, assemble
from daskisdf.parallel.layouts import Layout, by_row, spans, split


@dataclass(frozen=True, eq=False)
class OrbitalBasis:
    """The plane waves of the k-point number `kpoint`, and the `chunks` of their row layout."""

    plane_waves: PlaneWaves
    chunks: tuple[int, ...]
    kpoint: int = 0

    @property
    def spans(self) -> EachBlock:
        return EachBlock(spans(self.chunks))

    @property
    def kinetic(self) -> EachBlock:
        return self.cut(self.plane_waves.kinetic)

    def on_grid(self, shape: Shape) -> "OrbitalBasis":
        return OrbitalBasis(self.plane_waves.on_grid(shape), self.chunks, self.kpoint)

    def cut(self, values: np.ndarray | float) -> EachBlock:
        """One value per coefficient, as an argument that gives each block its own part."""
        whole = np.broadcast_to(values, self.plane_waves.size)
        return EachBlock(whole[span] for span in spans(self.chunks))

    def functions(
        self, label: str, kernel: Kernel, count: int, single: bool, *rest: Any
    ) -> da.Array:
        """`count` functions, whose blocks are `kernel(plane_waves, span, *rest)`."""
        arguments = [(self.plane_waves, span, *rest) for span in spans(self.chunks)]
        chunks = ((count,), self.chunks)
        return assemble(label, kernel, arguments, chunks, self.plane_waves.dtype(single))

    def noise(self, count: int, seed: tuple[int, ...], damping: float = 0.0) -> da.Array:
        """Random functions of unit norm in single precision, falling off as (1 + G^2/2)^-damping.

        They do not depend on the chunks.
        """
        pw, bands = self.plane_waves, split(count, len(self.chunks))
        arguments = [(pw, span, (*seed, self.kpoint), damping) for span in spans(bands)]
        by_band = assemble("noise", _noise, arguments, (bands, (pw.size,)), pw.dtype(True))
        return by_row(by_band, self.chunks)


@dataclass(frozen=True, eq=False)
class Basis:
    """The plane waves of densities and potentials, and of the orbitals at each k-point."""

    density: PlaneWaves
    orbitals: tuple[OrbitalBasis, ...]
    mesh: KPoints
    spins: int
    layout: Layout

    @classmethod
    def of(
        cls, density: PlaneWaves, ecut: float, mesh: KPoints, spins: int, bands: int, real: bool
    ) -> "Basis":
        """The basis up to `ecut` in Ha, chunked for so many bands on the workers at hand."""
        layout = Layout.for_workers()
        orbitals = orbital_bases(density, ecut, mesh.kpoints, spins, bands, real, layout)
        return cls(density, orbitals, mesh, spins, layout)

    def smooth(self, factor: float) -> PlaneWaves:
        """Real plane waves on the fast grid for `factor` times the cutoff of the orbitals."""
        cell, any_centre = self.density.unstrained_cell, not self.mesh.is_gamma
        shape = fast_grid(cell, factor * self.orbitals[0].plane_waves.cutoff, any_centre)
        cutoff = min(highest_cutoff(cell, shape), self.density.cutoff)
        return self.density.within(cutoff, shape, real=True)

    def strained(self, cell: np.ndarray) -> "Basis":
        """The same Miller indices in another `cell`."""
        orbitals = (replace(x, plane_waves=x.plane_waves.strained(cell)) for x in self.orbitals)
        return replace(self, density=self.density.strained(cell), orbitals=tuple(orbitals))

    def on_mesh(self, mesh: KPoints, bands: int) -> "Basis":
        """The same at the irreducible points of `mesh`."""
        pw = self.orbitals[0].plane_waves
        return Basis.of(self.density, pw.cutoff, mesh, self.spins, bands, pw.real)


def orbital_bases(
    density: PlaneWaves,
    ecut: float,
    kpoints: Iterable[np.ndarray],
    spins: int,
    bands: int,
    real: bool,
    layout: Layout,
) -> tuple[OrbitalBasis, ...]:
    """The bases at fractional `kpoints` that are worked on together, on the density's grid."""
    sets = [density.within(ecut, density.shape, real, kpoint) for kpoint in kpoints]
    parts = [
        layout.row_parts(bands, pw.size, pw.dtype().itemsize, spins * len(sets)) for pw in sets
    ]
    return tuple(
        OrbitalBasis(pw, split(pw.size, parts[n], pw.per_wave), n) for n, pw in enumerate(sets)
    )


def _noise(pw: PlaneWaves, span: slice, seed: tuple[int, ...], damping: float) -> np.ndarray:
    envelope = (1 + pw.lengths**2 / 2) ** -damping
    scaled = np.empty((span.stop - span.start, len(envelope)), np.complex64)
    for band, row in enumerate(scaled, span.start):
        np.random.default_rng((*seed, band)).random(dtype=np.float32, out=row.view(np.float32))
    scaled -= 0.5 + 0.5j
    scaled *= envelope.astype(np.float32)
    if pw.real:
        scaled.imag[:, pw.lengths == 0] = 0
    return pw.from_complex(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))
