"""Random functions that do not depend on how they are chunked."""

import dask.array as da
import numpy as np

from daskisdf.basis.sphere import Sphere
from daskisdf.basis.state import Slot
from daskisdf.parallel.graph import assemble
from daskisdf.parallel.layouts import by_row, spans, split


def noise(slot: Slot, count: int, seed: tuple[int, ...], damping: float = 0.0) -> da.Array:
    """Functions of unit norm in single precision, falling off as (1 + G^2/2)^-damping."""
    bands = split(count, len(slot.rows))
    arguments = [(slot.sphere, span, (*seed, slot.kpoint), damping) for span in spans(bands)]
    chunks = (bands, (slot.sphere.size,))
    return by_row(assemble("noise", _noise, arguments, chunks, slot.sphere.dtype(True)), slot.rows)


def _noise(sphere: Sphere, span: slice, seed: tuple[int, ...], damping: float) -> np.ndarray:
    envelope = (1 + sphere.lengths**2 / 2) ** -damping
    scaled = np.empty((span.stop - span.start, len(envelope)), np.complex64)
    for band, row in enumerate(scaled, span.start):
        np.random.default_rng((*seed, band)).random(dtype=np.float32, out=row.view(np.float32))
    scaled -= 0.5 + 0.5j
    scaled *= envelope.astype(np.float32)
    if sphere.real:
        scaled.imag[:, sphere.lengths == 0] = 0
    return sphere.from_complex(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))
