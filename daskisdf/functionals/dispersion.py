"""Which parameters a dispersion correction takes for a functional."""

from dataclasses import dataclass

from daskisdf.errors import InputError
from daskisdf.settings import Settings
from daskisdf.settings.functionals import B3LYP

# Grimme's s6, for the functionals that one has been fitted for.
_D2_SCALES = {"PBE": 0.75, "PBE0": 0.6, "HSE06": 0.6, "revPBE": 1.25, "BLYP": 1.2}
_D2_SCALES |= dict.fromkeys(B3LYP, 1.05)
# The dftd3 library has parameters for all others. Asking it would slow the start.
_NOT_FITTED = {"D3": ("LDA", "HSEsol"), "D3BJ": ("LDA",)}


@dataclass(frozen=True)
class D3Model:
    """D3 with the parameters of `method`, as the dftd3 library names a functional."""

    method: str
    becke_johnson: bool
    three_body: bool


def d2_scale_for(settings: Settings) -> float:
    """The s6 of D2: the user's, or else the functional's, or 0 if D2 is off and there is none."""
    name, scale = _fitted_for(settings), settings.dispersion_scale
    if scale is None:
        scale = _D2_SCALES.get(name)
    if settings.dispersion == "D2" and scale is None:
        raise InputError(
            f"D2 has no fitted scale s6 for {name}. Give one as dispersion_scale "
            "(pw.x takes 0.75 for every functional unless told otherwise)."
        )
    return scale or 0.0


def d3_model_for(settings: Settings) -> D3Model | None:
    """None unless the settings ask for D3 or D3BJ."""
    kind, name = settings.dispersion, _fitted_for(settings)
    if kind is None or kind == "D2":
        return None
    if name in _NOT_FITTED[kind]:
        other = "Use D3BJ" if name not in _NOT_FITTED["D3BJ"] else "Leave dispersion out"
        raise InputError(
            f"{kind} has no parameters for {name}. {other}, or take those of another functional "
            "with dispersion_functional."
        )
    method = "b3lyp" if name in B3LYP else name.lower()
    return D3Model(method, kind == "D3BJ", settings.dispersion_three_body is not False)


def dispersion_definition(settings: Settings) -> str | None:
    """The correction in words, if there is one."""
    if model := d3_model_for(settings):
        damping = "Becke-Johnson" if model.becke_johnson else "zero"
        return (
            f"D3 for {_fitted_for(settings)}, with {damping} damping and "
            f"{'the' if model.three_body else 'no'} three-body term"
        )
    return settings.dispersion and f"D2 with s6 = {d2_scale_for(settings):g}"


def _fitted_for(settings: Settings) -> str:
    return settings.dispersion_functional or settings.xc
