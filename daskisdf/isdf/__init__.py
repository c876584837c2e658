"""Interpolative separable density fitting. Only the names below are public."""

from daskisdf.isdf.decomposition import Decomposition, decompose

__all__ = ["Decomposition", "decompose"]
