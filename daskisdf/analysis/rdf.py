"""Partial radial distribution functions over all periodic images."""

import itertools

import numpy as np
import xarray as xr
from ase.geometry import minkowski_reduce
from scipy.spatial import KDTree

from daskisdf.analysis.frames import (
    Run,
    block_slices,
    cells,
    elements,
    finite_values,
    opened,
    require_count,
    require_positive,
)
from daskisdf.errors import InputError

MOST_IMAGES = 5_000_000
PAIRS_AT_ONCE = 1_000_000


def radial_distribution(
    run: Run, *, r_max: float = 6.0, bins: int = 300, every: int = 1
) -> xr.Dataset:
    """Partial g(r) up to `r_max` angstrom, averaged over every `every`th frame.

    Gives `g` and `coordination` along (center, neighbor, r). `r` is the middle of a bin, and
    `coordination` counts the neighbours up to its outer edge, `r_outer`. Every periodic image
    counts, an atom's own too, so `r_max` may exceed the cell. If the cell moves, `g` is relative to
    the mean density. Beyond half the cell's width the periodicity shows in `g`, and for N like
    atoms of an ideal gas it is 1 - 1/N.
    """
    require_positive(r_max, "r_max", "angstrom")
    require_count(bins, "bins")
    require_count(every, "every")
    run = opened(run, "positions", "cell").isel(step=slice(None, None, every))
    positions, lattices = run["positions"], cells(run)
    groups = elements(run)
    sizes = np.array([len(indices) for indices in groups.values()])
    kinds = np.empty(run.sizes["atom"], dtype=int)
    for kind, indices in enumerate(groups.values()):
        kinds[indices] = kind

    counts = np.zeros((len(groups), len(groups), bins))
    for block in block_slices(positions):
        # The reduced cell spans the same lattice and needs the fewest images.
        reduced = minkowski_reduce(lattices[block][0])[1] @ lattices[block]
        for frame, cell in zip(finite_values(positions.isel(step=block)), reduced, strict=True):
            counts += _pair_counts(frame, kinds, cell, r_max, bins)

    edges = np.linspace(0, r_max, bins + 1)
    neighbors = counts / (positions.sizes["step"] * sizes[:, None, None])
    densities = sizes[:, None] * np.mean(1 / abs(np.linalg.det(lattices)))
    uniform = densities * 4 / 3 * np.pi * np.diff(edges**3)
    dims = ("center", "neighbor", "r")
    return xr.Dataset(
        {
            "g": (dims, neighbors / uniform, {"units": "1"}),
            "coordination": (dims, neighbors.cumsum(axis=-1), {"units": "1"}),
        },
        coords={
            "center": list(groups),
            "neighbor": list(groups),
            "r": ("r", (edges[1:] + edges[:-1]) / 2, {"units": "angstrom"}),
            "r_outer": ("r", edges[1:], {"units": "angstrom"}),
        },
        attrs={"frames": positions.sizes["step"]},
    )


def _pair_counts(
    positions: np.ndarray, kinds: np.ndarray, cell: np.ndarray, r_max: float, bins: int
) -> np.ndarray:
    """The histogram of one frame's distances, by the kinds of the two atoms."""
    inverse = np.linalg.inv(cell)
    fractional = positions @ inverse % 1
    images, owners = _images_in_reach(fractional, r_max * np.linalg.norm(inverse, axis=0))
    tree = KDTree(images @ cell, balanced_tree=False)
    shape = (kinds.max() + 1, kinds.max() + 1, bins)
    counts = np.zeros(np.prod(shape))
    batch = max(1, PAIRS_AT_ONCE // len(images))
    for start in range(0, len(positions), batch):
        centers = KDTree(fractional[start : start + batch] @ cell)
        pairs = centers.sparse_distance_matrix(tree, r_max, output_type="ndarray")
        center, neighbor, distance = pairs["i"] + start, owners[pairs["j"]], pairs["v"]
        shell = (distance * (bins / r_max)).astype(int)
        keep = (shell < bins) & ((center != neighbor) | (distance > 1e-8))
        index = np.ravel_multi_index(
            (kinds[center[keep]], kinds[neighbor[keep]], shell[keep]), shape
        )
        counts += np.bincount(index, minlength=len(counts))
    return counts.reshape(shape)


def _images_in_reach(fractional: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The images within the fractional distances `reach` of the cell, and whose image each is."""
    if len(fractional) * np.prod(2 * np.ceil(reach) + 1) > MOST_IMAGES:
        raise InputError(
            f"r_max reaches over {MOST_IMAGES:,} periodic images of the atoms. Make it smaller."
        )
    ranges = [range(-n, n + 1) for n in np.ceil(reach).astype(int)]
    images = np.array(list(itertools.product(*ranges)))[:, None] + fractional
    near = (np.abs(images - 0.5) <= 0.5 + reach).all(axis=-1)
    return images[near], np.nonzero(near)[1]
