"""Which chunks of Theta and which samples each task of a local ISDF build reads."""

from collections.abc import Sequence

import numpy as np

from daskisdf.exchange.isdf.sparse import pair_shares
from daskisdf.isdf.patches import Boxes, Patch


class Reach:
    """Sets of boxes, and of the groups of points in them, are masks over the boxes."""

    def __init__(self, boxes: Boxes, patches: Sequence[Sequence[Patch]]) -> None:
        count = len(boxes.shells)
        self._in_chunk = np.zeros((len(patches), count), bool)
        self._fitted_with = np.zeros((count, count), bool)
        for chunk, own in enumerate(patches):
            self._in_chunk[chunk, [patch.box for patch in own]] = True
        for box, near in {x.box: x.neighbours for own in patches for x in own}.items():
            self._fitted_with[box, boxes.of_points[near]] = True

    def of_potentials(
        self, groups: np.ndarray, in_range: np.ndarray, robust: bool
    ) -> tuple[list[int], np.ndarray]:
        """The chunks of Theta and the groups of samples that `sparse.potentials` needs."""
        boxes, sampled = self._fitted_with[:, groups].any(axis=1), np.zeros(len(in_range), bool)
        if robust:
            partners = pair_shares(groups, len(in_range)).any(axis=1)
            paired = in_range[groups].any(axis=0) & self._fitted_with[:, partners].any(axis=1)
            boxes, sampled = boxes | paired, partners & self._fitted_with[paired].any(axis=0)
            sampled[groups] = True
        return np.flatnonzero(self._in_chunk[:, boxes].any(axis=1)).tolist(), sampled

    def of_chunk(self, chunk: int, groups: np.ndarray, in_range: np.ndarray) -> np.ndarray:
        """Those of the `groups` whose samples `sparse.add_exchange` needs for a chunk."""
        sampled = np.zeros(len(in_range), bool)
        sampled[groups] = in_range[:, self._in_chunk[chunk]][groups].any(axis=1)
        return sampled
