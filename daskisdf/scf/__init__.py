"""The self-consistent field: eigensolver, occupations, mixing and the two-level loop. Private."""
