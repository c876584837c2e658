"""ISDF exchange on a mesh of k-points."""

from daskisdf.exchange.isdf.kmesh.fit import MeshFit

__all__ = ["MeshFit"]
