"""Structure readers, job files and the Zarr store. Private."""
