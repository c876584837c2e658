"""The names of the functionals and dispersion corrections, and which settings each one takes."""

from typing import TYPE_CHECKING

from daskisdf.errors import InputError
from daskisdf.settings.values import Choice

if TYPE_CHECKING:
    from daskisdf.settings.electrons import Settings

SEMILOCAL = ("PBE", "PBEsol", "revPBE", "BLYP", "LDA")
SCREENED = ("HSE06", "HSEsol")
B3LYP = ("B3LYP", "B3LYP5", "B3LYP-V1R")
XC = Choice(
    *(*SCREENED, "PBE0", "revPBE0", *B3LYP, *SEMILOCAL, "HF"),
    aliases={"HSE": "HSE06", "hartree-fock": "HF"},
)
DISPERSION = Choice(
    "D2",
    "D3",
    "D3BJ",
    aliases={
        **dict.fromkeys(["grimme-d2", "dft-d2"], "D2"),
        **dict.fromkeys(["grimme-d3", "dft-d3", "D3(0)", "D3-zero"], "D3"),
        **dict.fromkeys(["D3(BJ)", "D3-BJ", "dft-d3(BJ)"], "D3BJ"),
    },
)


def check_functional(settings: "Settings") -> None:
    """Refuses a setting that the functional or the dispersion correction would ignore."""
    _check_fractions(settings)
    if settings.dispersion_scale is not None and settings.dispersion != "D2":
        raise InputError('dispersion_scale has no effect without dispersion = "D2".')
    if settings.dispersion_functional and not settings.dispersion:
        raise InputError('dispersion_functional has no effect without a dispersion, such as "D3".')
    if settings.dispersion_three_body is not None and settings.dispersion not in ("D3", "D3BJ"):
        raise InputError('dispersion_three_body has no effect without dispersion = "D3" or "D3BJ".')


def _check_fractions(settings: "Settings") -> None:
    xc, short, long = settings.xc, settings.exact_fraction, settings.long_range_fraction
    fixed = 0 if xc in SEMILOCAL else {"HF": 1}.get(xc)
    for name, value in (("exact_fraction", short), ("long_range_fraction", long)):
        if fixed is not None and value not in (None, fixed):
            raise InputError(
                f"{name} is fixed at {fixed} in {xc}. "
                "Leave it out, or choose xc = PBE0 or HSE06, where it can be set."
            )
    # With both, PBE0 is HSE06 under another name; `functional_for` knows the default fractions.
    if settings.omega and xc not in SCREENED and not (xc == "PBE0" and long is not None):
        raise InputError(
            f"omega is set, but {xc} has no screened exchange. Leave it out, or choose xc = HSE06."
        )
