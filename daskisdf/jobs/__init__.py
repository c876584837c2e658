"""Whole jobs: a calculation joined to its store. Private."""
