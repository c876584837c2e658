"""The errors a user can meet."""

from ase.calculators.calculator import SCFError


class InputError(ValueError):
    """The input cannot be run. The message names the cause and the remedy."""


class ConvergenceError(SCFError):
    """An iteration ran out of steps before it reached its tolerance."""
