"""Plane waves, k-points, and the wave functions and densities expanded in them. Private."""
