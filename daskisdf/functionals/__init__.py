"""Exchange-correlation functionals: definitions, and their semilocal parts from libxc. Private."""

from daskisdf.functionals.definitions import Functional, Part, functional_for
from daskisdf.functionals.semilocal import evaluate

__all__ = ["Functional", "Part", "evaluate", "functional_for"]
