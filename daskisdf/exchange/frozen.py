"""The exact exchange of converged electrons, acting on orbitals at any k-point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis import fft
from daskisdf.basis.basis import OrbitalBasis
from daskisdf.basis.planewaves import PlaneWaves
from daskisdf.basis.wavefunctions import Orbitals
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.off_mesh import kernel_between, kernel_table
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import add, assemble, blocks, map_blocks
from daskisdf.parallel.kernels import matched
from daskisdf.parallel.layouts import Layout, by_band, by_row, spans, split


@dataclass(frozen=True, eq=False)
class _Origin:
    """The k-point and occupations of some orbitals. `paired` if they stand for -k too."""

    kpoint: np.ndarray
    occupations: np.ndarray
    paired: bool


class FrozenExchange:
    """The occupied orbitals of one spin stay on the workers, on the exchange grid."""

    def __init__(
        self, by_kpoint: Sequence[Orbitals], interaction: Interaction, layout: Layout
    ) -> None:
        self._interaction, self._origins, sources = interaction, [], []
        for each in by_kpoint:
            pw, bands = (
                each.plane_waves.on_grid(interaction.pairs.shape),
                by_band(each.coefficients),
            )
            paired = interaction.mesh.paired[each.basis.kpoint]
            for block, span in zip(blocks(bands), spans(bands.chunks[0]), strict=True):
                if (used := np.flatnonzero(each.sources[span])).size:
                    arguments, chunks = [(block, pw, used)], ((len(used),), (pw.points,))
                    sources.append(assemble("fft", _on_grid, arguments, chunks, np.complex64))
                    origin = _Origin(np.array(pw.kpoint), each.sources[span][used], paired)
                    self._origins.append(origin)
        self._sources = [blocks(each)[0] for each in evaluate(sources)]
        parts = layout.parts(sum(each.size for each in sources))
        self._groups = spans(split(len(sources), parts))

    def kernels_for(self, bases: Sequence[OrbitalBasis]) -> list[da.Array]:
        """What `apply` needs to know of each k-point."""
        interaction = self._interaction
        chunks = ((1,), (math.prod(interaction.pairs.shape) * interaction.mesh.size,))
        calls = [(interaction, np.array(basis.plane_waves.kpoint)) for basis in bases]
        return evaluate([assemble("exchange", kernel_table, [x], chunks, float) for x in calls])

    def apply(self, orbitals: da.Array, basis: OrbitalBasis, kernel: da.Array) -> da.Array:
        orbitals, pw = by_band(orbitals), basis.plane_waves.on_grid(self._interaction.pairs.shape)
        shared = (pw, blocks(kernel)[0], self._interaction)
        shares = [
            map_blocks("exchange-pairs", _apply, orbitals, *each, *shared)
            for each in ((self._sources[span], self._origins[span]) for span in self._groups)
        ]
        return by_row(map_blocks("exchange", add, *shares), basis.chunks)


def _on_grid(coefficients: np.ndarray, pw: PlaneWaves, bands: np.ndarray) -> np.ndarray:
    return pw.to_grid(coefficients[bands]).astype(np.complex64)


def _apply(
    coefficients: np.ndarray,
    sources: list[np.ndarray],
    origins: list[_Origin],
    pw: PlaneWaves,
    table: np.ndarray,
    interaction: Interaction,
) -> np.ndarray:
    values = pw.to_grid(coefficients)
    k_psi = np.zeros_like(values)
    for orbitals, origin in zip(sources, origins, strict=True):
        for sign in (1, -1)[: 1 + origin.paired]:
            kernel = kernel_between(table, interaction, sign * origin.kpoint) / pw.points
            kernel = matched(kernel.astype(complex), values)
            for source, f in zip(
                orbitals if sign == 1 else orbitals.conj(), origin.occupations, strict=True
            ):
                conjugate = float(f) * source.conj()
                for batch in fft.batches(len(values), pw.points):
                    pairs = values[batch] * conjugate
                    fft.convolve(pairs.reshape(-1, *pw.shape), kernel)
                    pairs *= source
                    k_psi[batch] -= pairs
    return pw.from_grid(k_psi)
