"""The Zarr store of a run: its description, its frames and its checkpoints.

The format is described in docs/store.md. It is written here and not through zarr-python, which
does not sync files, cannot switch several arrays at once, and reads a missing chunk as the fill
value. Only `open_run` imports xarray.
"""

from daskisdf.io.store.reading import Electrons, open_run, read_electrons

__all__ = ["Electrons", "open_run", "read_electrons"]
