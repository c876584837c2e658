"""What each functional is made of."""

from dataclasses import dataclass

from daskisdf.errors import InputError
from daskisdf.settings import Settings

SLATER, PERDEW_ZUNGER, PBE_EXCHANGE, PBE_CORRELATION, WPBEH = 1, 9, 101, 130, 524
PW92, PW92_MORE_DIGITS = 12, 13
_NAMES = {
    SLATER: "Slater exchange",
    PERDEW_ZUNGER: "Perdew-Zunger correlation",
    PBE_EXCHANGE: "PBE exchange",
    PBE_CORRELATION: "PBE correlation",
    WPBEH: "short-range wPBEh exchange",
}
# Exact fraction, omega in 1/bohr, and the s6 of D2 where one has been fitted.
_DEFAULTS: dict[str, tuple[float, float, float | None]] = {
    "HSE06": (0.25, 0.11, 0.6),
    "PBE0": (0.25, 0.0, 0.6),
    "PBE": (0.0, 0.0, 0.75),
    "LDA": (0.0, 0.0, None),
    "HF": (1.0, 0.0, None),
}


@dataclass(frozen=True)
class Part:
    """`weight` times one functional of libxc, screened by `omega` where that is not 0."""

    libxc_id: int
    weight: float = 1.0
    omega: float = 0.0

    @property
    def is_exchange(self) -> bool:
        return self.libxc_id in (SLATER, PBE_EXCHANGE, WPBEH)

    @property
    def needs_gradient(self) -> bool:
        return self.libxc_id in (PBE_EXCHANGE, PBE_CORRELATION, WPBEH)


@dataclass(frozen=True)
class Functional:
    """The semilocal `parts` plus `exact_fraction` of exact exchange, bare if `omega` is 0.

    `d2_scale` is the s6 to use if D2 is asked for: the user's, or else the functional's.
    """

    name: str
    exact_fraction: float
    omega: float
    parts: tuple[Part, ...]
    d2_scale: float

    @property
    def needs_gradient(self) -> bool:
        return any(part.needs_gradient for part in self.parts)

    @property
    def definition(self) -> str:
        terms = [(p.weight, f"{_NAMES[p.libxc_id]} (libxc {p.libxc_id})") for p in self.parts]
        if self.exact_fraction:
            reach = "short-range " if self.omega else ""
            terms.insert(-1, (self.exact_fraction, f"{reach}exact exchange"))
        total = " ".join(
            ("- " if weight < 0 else "+ ") + (f"{abs(weight):g} x " * (abs(weight) != 1)) + label
            for weight, label in terms
        )
        text = f"{self.name} = {total.removeprefix('+ ')}"
        if self.omega:
            text += f", omega = {self.omega:g}/bohr"
        return text + (", as pw.x's 'pz'" if self.name == "LDA" else "")

    def semilocal(self) -> "Functional":
        """The functional that starts a hybrid SCF: PBE, or this one if it is no hybrid."""
        if not self.exact_fraction:
            return self
        return Functional("PBE", 0.0, 0.0, _pbe_hybrid_parts(0.0, 0.0), self.d2_scale)


def functional_for(settings: Settings) -> Functional:
    """The functional the settings ask for."""
    name = settings.xc
    fraction, omega, d2_scale = _DEFAULTS[name]
    if settings.dispersion_scale is not None:
        d2_scale = settings.dispersion_scale
    if settings.dispersion and d2_scale is None:
        raise InputError(
            f"D2 has no fitted scale s6 for {name}. Give one as dispersion_scale "
            "(pw.x takes 0.75 for every functional unless told otherwise)."
        )
    if settings.exact_fraction is not None:
        fraction = settings.exact_fraction
    if settings.omega is not None:
        omega = settings.omega
    if not fraction:
        omega = 0.0
    fixed_parts = {"LDA": (Part(SLATER), Part(PERDEW_ZUNGER)), "HF": ()}
    parts = fixed_parts.get(name, _pbe_hybrid_parts(fraction, omega))
    return Functional(name, fraction, omega, parts, d2_scale or 0.0)


def _pbe_hybrid_parts(fraction: float, omega: float) -> tuple[Part, ...]:
    # Not libxc's own HSE06, which has wPBEh(0) in place of PBE exchange and so differs from pw.x.
    if omega:
        return Part(PBE_EXCHANGE), Part(WPBEH, -fraction, omega), Part(PBE_CORRELATION)
    if fraction == 1:
        return (Part(PBE_CORRELATION),)
    return Part(PBE_EXCHANGE, 1 - fraction), Part(PBE_CORRELATION)
