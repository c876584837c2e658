"""Exchange-correlation functionals, evaluated by libxc. Private."""
