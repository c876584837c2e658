"""Interpolative separable density fitting."""
