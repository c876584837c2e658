"""Moving atoms: integrators, thermostats and warm starts. Private."""
