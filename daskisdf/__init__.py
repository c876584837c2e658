"""Plane-wave hybrid DFT and ab initio molecular dynamics on Dask."""
