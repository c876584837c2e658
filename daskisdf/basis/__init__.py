"""Grids, cutoff spheres, Fourier transforms and k-points. Private."""
