"""ISDF exchange on a mesh of k-points."""

from daskisdf.exchange.mesh.fit import MeshFit

__all__ = ["MeshFit"]
