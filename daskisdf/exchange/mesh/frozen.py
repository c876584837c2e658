"""The exact exchange of converged electrons, acting on orbitals at any k-point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskisdf.basis import fourier
from daskisdf.basis.sphere import Sphere
from daskisdf.basis.state import Channel, Slot
from daskisdf.exchange.kernel import Interaction
from daskisdf.exchange.mesh.interpolation import kernel_between, kernel_table
from daskisdf.exchange.pairwise import NEGLIGIBLE_OCCUPATION
from daskisdf.parallel.execution import evaluate
from daskisdf.parallel.graph import add, assemble, blocks, map_blocks
from daskisdf.parallel.kernels import matched
from daskisdf.parallel.layouts import Layout, by_band, by_row, spans, split


@dataclass(frozen=True, eq=False)
class _Origin:
    """The k-point of some occupied orbitals. `paired` if they stand for -k too."""

    kpoint: np.ndarray
    paired: bool


class FrozenExchange:
    """The occupied orbitals of one spin's `channels` stay on the workers, on the exchange grid."""

    def __init__(
        self, channels: Sequence[Channel], interaction: Interaction, layout: Layout
    ) -> None:
        self._interaction, self._origins, sources = interaction, [], []
        for channel in channels:
            sphere = channel.slot.sphere.on_grid(interaction.pairs.shape)
            origin = _Origin(np.array(sphere.kpoint), interaction.mesh.paired[channel.slot.kpoint])
            orbitals = by_band(channel.orbitals)
            for block, span in zip(blocks(orbitals), spans(orbitals.chunks[0]), strict=True):
                occupations = channel.occupations[span]
                if count := int(np.sum(occupations > NEGLIGIBLE_OCCUPATION)):
                    arguments, chunks = (block, sphere, occupations), ((count,), (sphere.points,))
                    sources.append(assemble("fft", _weighted, [arguments], chunks, np.complex64))
                    self._origins.append(origin)
        self._sources = [blocks(each)[0] for each in evaluate(sources)]
        parts = layout.parts(sum(each.size for each in sources))
        self._groups = spans(split(len(sources), parts))

    def kernels_for(self, slots: Sequence[Slot]) -> list[da.Array]:
        """What `apply` needs to know of each slot's k-point."""
        interaction = self._interaction
        chunks = ((1,), (math.prod(interaction.pairs.shape) * interaction.mesh.size,))
        calls = [(interaction, np.array(slot.sphere.kpoint)) for slot in slots]
        return evaluate([assemble("exchange", kernel_table, [x], chunks, float) for x in calls])

    def apply(self, orbitals: da.Array, slot: Slot, kernel: da.Array) -> da.Array:
        orbitals, sphere = by_band(orbitals), slot.sphere.on_grid(self._interaction.pairs.shape)
        shared = (sphere, blocks(kernel)[0], self._interaction)
        shares = [
            map_blocks("exchange-pairs", _apply, orbitals, *each, *shared)
            for each in ((self._sources[span], self._origins[span]) for span in self._groups)
        ]
        return by_row(map_blocks("exchange", add, *shares), slot.rows)


def _weighted(stored: np.ndarray, sphere: Sphere, occupations: np.ndarray) -> np.ndarray:
    used = occupations > NEGLIGIBLE_OCCUPATION
    values = fourier.to_grid(stored[used], sphere) * np.sqrt(occupations[used, None])
    return values.astype(np.complex64)


def _apply(
    stored: np.ndarray,
    sources: list[np.ndarray],
    origins: list[_Origin],
    sphere: Sphere,
    table: np.ndarray,
    interaction: Interaction,
) -> np.ndarray:
    values = fourier.to_grid(stored, sphere)
    applied = np.zeros_like(values)
    for orbitals, origin in zip(sources, origins, strict=True):
        for sign in (1, -1)[: 1 + origin.paired]:
            kernel = kernel_between(table, interaction, sign * origin.kpoint) / sphere.points
            kernel = matched(kernel.astype(complex), values)
            for source in orbitals if sign == 1 else orbitals.conj():
                conjugate = source.conj()
                for batch in fourier.batches(len(values), sphere.points):
                    pairs = values[batch] * conjugate
                    fourier.convolve(pairs.reshape(-1, *sphere.shape), kernel)
                    pairs *= source
                    applied[batch] -= pairs
    return fourier.to_sphere(applied, sphere)
