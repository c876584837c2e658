"""Moving atoms: the integrator, thermostats and constraints. Private."""
