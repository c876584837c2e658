"""Exchange-correlation functionals: definitions, and their semilocal parts from libxc. Private."""

from daskisdf.functionals.definitions import Functional, functional_for, semilocal_settings
from daskisdf.functionals.parts import Part
from daskisdf.functionals.semilocal import evaluate

__all__ = ["Functional", "Part", "evaluate", "functional_for", "semilocal_settings"]
