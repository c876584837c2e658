"""The band structure of the last converged step in a store. The store is only read."""

import logging
import os
from collections.abc import Mapping, Sequence
from functools import partial

from ase.dft.kpoints import BandPath

from daskisdf.analysis.bands import Bands, stored_path
from daskisdf.analysis.eigenvalues import bands_along
from daskisdf.analysis.ground_state import ground_state
from daskisdf.jobs.launch import check_unlocked

logger = logging.getLogger(__name__)


def band_structure(
    store: str | os.PathLike[str],
    path: str | BandPath | None = None,
    *,
    points: int | None = None,
    special_points: Mapping[str, Sequence[float]] | None = None,
    bands: int | None = None,
) -> Bands:
    """The bands with the run's own functional, along ASE's path for the lattice or along `path`.

    `path` is a string such as "LGX,KG", which may use the fractional `special_points`. If the cell
    has moved, the lattice is that of the last step.
    """
    check_unlocked(store)
    path, state = stored_path(store, path, points, special_points), ground_state(store)
    if state.caveat:
        logger.warning(state.caveat)
    return bands_along(state, path, bands, partial(logger.info, "%d of %d k-points"))
