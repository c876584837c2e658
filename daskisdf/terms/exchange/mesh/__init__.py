"""ISDF exchange on a mesh of k-points."""

from daskisdf.terms.exchange.mesh.fit import MeshFit

__all__ = ["MeshFit"]
