"""Inputs of Quantum ESPRESSO's pw.x."""
