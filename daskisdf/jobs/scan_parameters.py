"""What `daskisdf converge` takes beside the settings."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

from pydantic import Field

from daskisdf.settings import UserModel
from daskisdf.settings.values import Choice, Count, Cutoff, Quantity
from daskisdf.units import HARTREE

# The SCF cannot be relied on below these, so no scan could end.
_Energy = Annotated[float, Quantity(least=1e-7 / HARTREE, most=1, dimension="energy")]
_USUAL = 1e-3 / HARTREE


class ScanParameters(UserModel):
    aliases: ClassVar[Mapping[str, str]] = {"energy_tolerance": "tolerance"}

    tolerance: _Energy | None = Field(
        None, description="Of the free energy per atom, in each of the two scans. Default: 1 meV."
    )
    force_tolerance: Annotated[float, Quantity(dimension="force")] | None = Field(
        None, description='Of any component of a force, such as "0.01 eV/A". Default: only shown.'
    )
    stress_tolerance: Annotated[float, Quantity(dimension="pressure")] | None = Field(
        None, description='Of any component of the stress, such as "0.1 GPa". Default: only shown.'
    )
    gap_tolerance: _Energy | None = Field(
        None, description='Of the gap at Gamma, such as "10 meV". Default: only shown.'
    )
    scan: Annotated[
        str, Choice("both", "ecut", "kpts", aliases={"cutoff": "ecut", "mesh": "kpts"})
    ] = Field("both", description="What is scanned. The other setting is then taken as given.")
    max_ecut: Annotated[float, Cutoff(1, 1000)] = Field(
        250.0, description="The highest cutoff that is tried."
    )
    max_kpts: Annotated[int, Count(1, 100)] = Field(
        48, description="The most k-points along an axis that are tried."
    )

    @property
    def tolerances(self) -> dict[str, float]:
        """Those that are set, in atomic units, by the name of the quantity."""
        others = {name: getattr(self, f"{name}_tolerance") for name in ("force", "stress", "gap")}
        return {"energy": self.tolerance or _USUAL} | {k: v for k, v in others.items() if v}
