"""Norm-conserving pseudopotentials. Private."""
