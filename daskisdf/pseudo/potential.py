"""A pseudopotential as the plane-wave code sees it: radial functions of the wave number q."""

# ruff: noqa: E741

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

RadialFunction = Callable[[np.ndarray], np.ndarray]

HIGHEST_L = 3
ZERO_Q = 1e-9
_IN_PARTS = {
    "PBESOL": {"PBESOL", "SLA", "PW", "PSX", "PSC"},
    "REVPBE": {"REVPBE", "SLA", "PW", "REVX", "PBC"},
    "BLYP": {"BLYP", "SLA", "LYP", "B88"},
}


@dataclass(frozen=True)
class PseudoSource:
    """The whole content of a table entry or a file: enough to rebuild it without the file."""

    name: str
    text: str = field(repr=False)


@dataclass(frozen=True, eq=False)
class ProjectorShell:
    """The sum over m, i, j of |p_i Y_lm> coupling_ij <p_j Y_lm|, with orthonormal Y_lm.

    `radial(q)[i]` is 4 pi times the integral of r^2 p_i(r) j_l(qr).
    """

    l: int
    coupling: np.ndarray
    radial: RadialFunction


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """One element's pseudopotential. Transforms are integrals of f(r) exp(-iq.r) over all space.

    The local potential is that of a Gaussian ion, -valence erf(r / ion_width) / r, plus a
    short-ranged rest whose transform is `short_range`.
    """

    symbol: str
    name: str
    valence: float
    ion_width: float
    short_range: RadialFunction
    local_at_zero: float
    projectors: tuple[ProjectorShell, ...]
    core: RadialFunction | None = None
    functional: str = ""  # what it was made for, as pw.x would spell it, if its source says
    electrons_by_l: tuple[float, ...] | None = None  # likewise

    @property
    def family(self) -> str | None:
        """The family of `functional`: "SLA PW PBX PBC" is PBE, and "PADE" is LDA."""
        words = self.functional.upper().replace("-", " ").replace("+", " ").split()
        words = [word for word in words if word not in ("NOGX", "NOGC", "NONE")]
        if not words:
            return None
        if set(words) <= {"LDA", "PADE", "SLA", "PZ", "PW", "VWN"}:
            return "LDA"
        if set(words) <= {"SLA", "PW", "PBE", "PBX", "PBC", "GGA", "PBE0", "HSE", "HSE06"}:
            return "PBE"
        for family, parts in _IN_PARTS.items():
            if set(words) <= parts:
                return family
        return " ".join(words)

    @property
    def has_core(self) -> bool:
        return self.core is not None

    def local(self, q: np.ndarray) -> np.ndarray:
        """The local potential with its tail -4 pi Z / q^2; at q = 0, what is left without it."""
        q = np.asarray(q, dtype=float)
        q2 = np.maximum(q, ZERO_Q) ** 2
        ion = -4 * np.pi * self.valence * np.exp(-(self.ion_width**2) / 4 * q2) / q2
        return np.where(q > ZERO_Q, ion + self.short_range(q), self.local_at_zero)

    def core_density(self, q: np.ndarray) -> np.ndarray:
        """The density of the nonlinear core correction."""
        q = np.asarray(q, dtype=float)
        return np.zeros_like(q) if self.core is None else self.core(q)
