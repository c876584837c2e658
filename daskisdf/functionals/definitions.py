"""What each functional is made of.

A hybrid has the fraction a of exact exchange at short range and b at long range, which erf(omega r)
divides. Its semilocal exchange is the rest: (1 - b) E_x - (a - b) E_x^SR(omega).
"""

from dataclasses import dataclass

from daskisdf.errors import InputError
from daskisdf.functionals import parts as xc
from daskisdf.functionals.dispersion import d2_scale_for, d3_model_for
from daskisdf.functionals.parts import PERDEW_ZUNGER, SLATER, Part
from daskisdf.settings import Settings


@dataclass(frozen=True)
class _Definition:
    """A functional at its own fractions. `omega` is in 1/bohr."""

    parent: str  # the semilocal functional that it is a hybrid of
    exchange: int | None  # what exact exchange takes the place of
    others: tuple[Part, ...]
    fraction: float = 0.0
    omega: float = 0.0
    short_range: int | None = None  # the short-range form of `exchange`, if there is one


_PBE = xc.PBE_EXCHANGE, (Part(xc.PBE_CORRELATION),)
_PBESOL = xc.PBESOL_EXCHANGE, (Part(xc.PBESOL_CORRELATION),)
_REVPBE = xc.REVPBE_EXCHANGE, (Part(xc.PBE_CORRELATION),)
_RPA = Part(xc.VWN_RPA, 0.19)


def _b3lyp(*local_correlation: Part) -> _Definition:
    # The gradient correction to exchange has the weight 0.72 at any exact fraction, as in B3LYP*.
    exchange = Part(SLATER, -0.72), Part(xc.BECKE_88, 0.72)
    correlation = *local_correlation, Part(xc.LYP, 0.81)
    return _Definition("BLYP", SLATER, exchange + correlation, 0.2)


_DEFINITIONS = {
    # Not libxc's own HSE06, which has wPBEh(0) in place of PBE exchange and so differs from pw.x.
    "HSE06": _Definition("PBE", *_PBE, 0.25, 0.11, xc.WPBEH),
    "HSEsol": _Definition("PBEsol", *_PBESOL, 0.25, 0.11, xc.HJS_PBESOL),
    "PBE0": _Definition("PBE", *_PBE, 0.25, short_range=xc.WPBEH),
    "revPBE0": _Definition("revPBE", *_REVPBE, 0.25),
    "B3LYP": _b3lyp(_RPA),
    "B3LYP5": _b3lyp(Part(xc.VWN5, 0.19)),
    # pw.x interpolates in the spin with the RPA's spin stiffness, which VWN2 - VWN1 adds.
    "B3LYP-V1R": _b3lyp(_RPA, Part(xc.VWN2, 0.19), Part(xc.VWN1, -0.19)),
    "PBE": _Definition("PBE", *_PBE),
    "PBEsol": _Definition("PBEsol", *_PBESOL),
    "revPBE": _Definition("revPBE", *_REVPBE),
    "BLYP": _Definition("BLYP", xc.BECKE_88, (Part(xc.LYP),)),
    "LDA": _Definition("LDA", SLATER, (Part(PERDEW_ZUNGER),)),
    "HF": _Definition("PBE", None, (), 1.0),
}
_REMARKS = {
    "LDA": "pw.x's 'pz'",
    "B3LYP": "libxc's B3LYP",
    "B3LYP-V1R": "pw.x's 'b3lyp-v1r'",
    "B3LYP5": "pw.x's 'b3lyp'",
}


@dataclass(frozen=True)
class Functional:
    """The semilocal `parts` plus exact exchange.

    Exact exchange has `exact_fraction` at short range and `long_range_fraction` at long range.
    `omega` divides the two, and is 0 just when they are equal. `d2_scale` is the s6 to use if D2 is
    asked for: the user's, or else the functional's.
    """

    name: str
    exact_fraction: float
    long_range_fraction: float
    omega: float
    parts: tuple[Part, ...]
    d2_scale: float

    @property
    def is_hybrid(self) -> bool:
        return bool(self.exact_fraction or self.long_range_fraction)

    @property
    def needs_gradient(self) -> bool:
        return any(part.needs_gradient for part in self.parts)

    @property
    def parent(self) -> str:
        """The name of the semilocal functional that this one is, or is a hybrid of."""
        return _DEFINITIONS[self.name].parent

    @property
    def definition(self) -> str:
        exact = [(self.exact_fraction, "short-range " * bool(self.omega) + "exact exchange")]
        if self.omega:
            exact.append((self.long_range_fraction, "long-range exact exchange"))
        terms = [
            *((part.weight, part.label) for part in self.parts if part.is_exchange),
            *exact,
            *((part.weight, part.label) for part in self.parts if not part.is_exchange),
        ]
        total = " ".join(
            ("- " if weight < 0 else "+ ") + (f"{abs(weight):g} x " * (abs(weight) != 1)) + label
            for weight, label in terms
            if weight
        )
        text = f"{self.name} = {total.removeprefix('+ ')}"
        if self.omega:
            text += f", omega = {self.omega:g}/bohr"
        if self.name in _REMARKS and self.exact_fraction == _DEFINITIONS[self.name].fraction:
            text += f", as {_REMARKS[self.name]}"
        return text

    def semilocal(self) -> "Functional":
        """The functional that starts a hybrid SCF: its parent, or this one if it is no hybrid."""
        return _functional(self.parent, 0.0, 0.0, 0.0, self.d2_scale) if self.is_hybrid else self


def functional_for(settings: Settings) -> Functional:
    """The functional the settings ask for."""
    name, own = settings.xc, _DEFINITIONS[settings.xc]
    short = own.fraction if settings.exact_fraction is None else settings.exact_fraction
    omega = own.omega if settings.omega is None else settings.omega
    long = settings.long_range_fraction
    if long is None:
        long = 0.0 if omega else short
    elif long != short and own.short_range is None:
        raise InputError(
            f"{name} has one fraction of exact exchange at all ranges. "
            "Leave long_range_fraction out, or choose xc = HSE06 or HSEsol."
        )
    elif long != short and not omega:
        raise InputError(
            "long_range_fraction differs from exact_fraction, so omega must say where the long "
            "range begins. Give an omega above 0, in 1/bohr."
        )
    d3_model_for(settings)  # refuses early
    return _functional(name, short, long, omega * (short != long), d2_scale_for(settings))


def semilocal_settings(settings: Settings) -> Settings:
    """The same settings with a hybrid's parent in its place. The hybrid's dispersion stays."""
    functional = functional_for(settings)
    if not functional.is_hybrid:
        return settings
    fitted_for = settings.dispersion_functional or settings.xc
    return settings.replace(
        xc=functional.parent,
        **dict.fromkeys(["exact_fraction", "long_range_fraction", "omega"]),
        dispersion_functional=fitted_for if settings.dispersion else None,
    )


def _functional(name: str, short: float, long: float, omega: float, d2_scale: float) -> Functional:
    own = _DEFINITIONS[name]
    weights = {} if own.exchange is None else {own.exchange: 1 - long}
    if omega and own.short_range:
        weights[own.short_range] = long - short
    for part in own.others:
        weights[part.libxc_id] = round(weights.get(part.libxc_id, 0) + part.weight, 14)
    parts = tuple(
        Part(number, weight, omega * (number == own.short_range))
        for number, weight in weights.items()
        if weight
    )
    return Functional(name, short, long, omega, parts, d2_scale)
