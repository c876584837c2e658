"""The functionals of libxc from which ours are made."""

from dataclasses import dataclass

# libxc's numbers.
SLATER, VWN5, VWN_RPA, PERDEW_ZUNGER, PW92, PW92_MORE_DIGITS = 1, 7, 8, 9, 12, 13
VWN1, VWN2 = 28, 29
PBE_EXCHANGE, REVPBE_EXCHANGE, BECKE_88, PBESOL_EXCHANGE = 101, 102, 106, 116
PBE_CORRELATION, LYP, PBESOL_CORRELATION = 130, 131, 133
WPBEH, HJS_PBESOL = 524, 526

_EXCHANGE = {
    SLATER: "Slater",
    PBE_EXCHANGE: "PBE",
    REVPBE_EXCHANGE: "revPBE",
    BECKE_88: "Becke 88",
    PBESOL_EXCHANGE: "PBEsol",
    WPBEH: "short-range wPBEh",
    HJS_PBESOL: "short-range HJS PBEsol",
}
_CORRELATION = {
    VWN1: "VWN1",
    VWN2: "VWN2",
    VWN5: "VWN5",
    VWN_RPA: "VWN-RPA",
    PERDEW_ZUNGER: "Perdew-Zunger",
    PBE_CORRELATION: "PBE",
    LYP: "LYP",
    PBESOL_CORRELATION: "PBEsol",
}
_LOCAL = (SLATER, VWN1, VWN2, VWN5, VWN_RPA, PERDEW_ZUNGER, PW92, PW92_MORE_DIGITS)


@dataclass(frozen=True)
class Part:
    """`weight` times one functional of libxc, screened by `omega` where that is not 0."""

    libxc_id: int
    weight: float = 1.0
    omega: float = 0.0

    @property
    def is_exchange(self) -> bool:
        return self.libxc_id in _EXCHANGE

    @property
    def needs_gradient(self) -> bool:
        return self.libxc_id not in _LOCAL

    @property
    def label(self) -> str:
        names, kind = (_EXCHANGE, "exchange") if self.is_exchange else (_CORRELATION, "correlation")
        return f"{names[self.libxc_id]} {kind} (libxc {self.libxc_id})"
