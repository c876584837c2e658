"""The gap, the bands and the projected states of a report: all that it computes, and its limit."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import xarray as xr

from daskisdf.analysis.bands import Bands, filled_bands, stored_path
from daskisdf.analysis.dos import density_of_states
from daskisdf.analysis.eigenvalues import band_count, bands_along, eigenvalues_at
from daskisdf.analysis.figures import bands_figure, states_figure, usual_window
from daskisdf.analysis.frames import Store
from daskisdf.analysis.ground_state import GroundState, ground_state
from daskisdf.analysis.lowdin import project
from daskisdf.analysis.projected import charges_of, pdos_of
from daskisdf.analysis.report.page import Headline, Panel
from daskisdf.analysis.report.plots import SIZE, data_url
from daskisdf.errors import ConvergenceError, InputError
from daskisdf.io.store import Electrons
from daskisdf.units import HARTREE

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Costs:
    """Seconds of one core, fitted to five small runs. They are right to a factor of two there."""

    allowed: float = 60.0  # for one part of a report that nobody asked for
    noticed: float = 3.0
    transforms: float = 1.2e-7  # for a band, or a pair in exchange, and a point of its grid
    algebra: float = 5e-8  # for two bands and a plane wave, in the eigensolver
    overlap: float = 2e-9  # for two bands and a plane wave, in a projection


COSTS = Costs()
_WIDTH, _WIDTH_ON_A_MESH = 0.1, 0.25  # in eV; the mesh of an SCF is too coarse for less
_TAIL = 0.25  # an occupation further from empty or full belongs to a metal


@dataclass
class Electronic:
    """What a store's last electrons add to a report. `compute` is as in `write_report`."""

    store: Store
    electrons: Electrons
    compute: bool | None
    panels: list[Panel] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)
    charges: xr.Dataset | None = None
    bands: Bands | None = None

    def add_bands(self) -> None:
        with self._optional("The bands."):
            if self._plan.setup.basis.mesh.is_gamma and not self.compute:
                raise InputError("The run has the Gamma point alone; --compute adds them.")
            path = stored_path(self.store)
            self._afford("the bands", _eigenvalue_seconds(self._plan, len(path.kpts)))
            self.bands = bands_along(self._state, path)
            self.panels.append(_bands_panel(self.bands))

    def add_states(self, projected: bool) -> None:
        states, width = None, _WIDTH_ON_A_MESH if self.electrons.kpoints.any() else _WIDTH
        if projected:
            with self._optional("The projected states and the charges."):
                self._afford("the projections", _projection_seconds(self._plan))
                found = project(self._state)
                states, self.charges = (
                    pdos_of(self._state, found, width=width),
                    charges_of(self._state, found),
                )
        with self._optional("The density of states."):
            states = density_of_states(self.store, width=width) if states is None else states
            self.panels.append(_states_panel(states))

    def gap(self) -> Headline:
        """Along the bands if they are there, and else among the k-points of the SCF."""
        occupations, levels = self.electrons.occupations, self.electrons.eigenvalues * HARTREE
        filling = occupations * len(occupations) / 2
        filled = filled_bands(occupations, self.electrons.kpoint_weights)
        if not filled or abs(filling - (filling > 0.5)).max() > _TAIL:
            return Headline("Gap", "none", "bands are partly filled")
        if self.bands:
            if not (gap := self.bands.gap):
                return Headline("Gap", "none", "the bands overlap")
            return Headline("Gap", f"{gap.size:.3f}", f"eV, {'' if gap.is_direct else 'in'}direct")
        if max(filled) == levels.shape[2]:
            with self._optional("The gap, as the run has no empty band."):
                kpoints = self._plan.setup.basis.mesh.kpoints
                self._afford("an empty band", _eigenvalue_seconds(self._plan, len(kpoints)))
                levels = eigenvalues_at(self._state, kpoints, max(filled) + 1)
        if max(filled) == levels.shape[2]:
            return Headline("Gap", "not known")
        top = max(each[:, n - 1].max() for each, n in zip(levels, filled, strict=True) if n)
        bottom = min(each[:, n].min() for each, n in zip(levels, filled, strict=True))
        if bottom <= top:
            return Headline("Gap", "none", "the bands overlap")
        where = "or less: on the mesh" if self.electrons.kpoints.any() else "at Γ"
        return Headline("Gap", f"{bottom - top:.3f}", f"eV {where}")

    @cached_property
    def _plan(self) -> GroundState:
        return ground_state(self.store, orbitals=False)

    @cached_property
    def _state(self) -> GroundState:
        return ground_state(self.store)

    def _afford(self, what: str, seconds: float) -> None:
        time = f"{seconds:.0f} s" if seconds < 100 else f"{float(f'{seconds / 60:.2g}'):,.0f} min"
        if self.compute is False:
            raise InputError("Left out, as asked.")
        if seconds > COSTS.allowed and not self.compute:
            raise InputError(f"That takes roughly {time} of one core; --compute spends it.")
        if seconds > COSTS.noticed:
            logger.info("Computing %s: roughly %s of one core. --no-compute skips it.", what, time)

    @contextmanager
    def _optional(self, what: str) -> Iterator[None]:
        try:
            yield
        except (InputError, ConvergenceError) as reason:
            self.omitted.append(f"{what} {reason}")


def _eigenvalue_seconds(state: GroundState, kpoints: int) -> float:
    sizes, density = state.setup.sizes, state.setup.basis.density
    bands, points = band_count(state) + 3, float(density.points)
    if state.exchange_cutoff:
        sources = (state.electrons.occupations > 1e-10).sum(axis=2).mean() * sizes.mesh.size
        points *= 1 + sources * (state.exchange_cutoff / density.cutoff) ** 1.5
    each = COSTS.transforms * points + COSTS.algebra * bands * sizes.plane_waves
    return kpoints * sizes.spins * bands * each


def _projection_seconds(state: GroundState) -> float:
    sizes = state.setup.sizes
    return COSTS.overlap * sizes.kpoints * sizes.spins * sizes.bands**2 * sizes.plane_waves


def _bands_panel(bands: Bands) -> Panel:
    energies, gap = bands.energies - bands.reference, bands.gap
    caption = f"With {bands.functional}, at {energies.shape[1]} k-points."
    if gap:
        edges = [
            edge.place.replace(" G", " Γ")
            + f", spin {('up', 'down')[edge.spin]}" * (len(energies) == 2)
            for edge in (gap.valence, gap.conduction)
        ]
        caption += (
            f" The valence maximum is {edges[0]}; the conduction minimum is {edges[1]}. "
            f"The smallest direct gap is {gap.smallest_direct:.3f} eV."
        )
    if deep := int((energies.max(axis=(0, 1)) < usual_window(energies)[0]).sum()):
        caption += f" Semicore bands below the plot: {deep}."
    return Panel("Bands", data_url(bands_figure(bands, SIZE)), caption)


def _states_panel(states: xr.Dataset) -> Panel:
    fermi, figure = float(states["fermi_level"]), states_figure(states, SIZE)
    complete = max(float(states["complete_below"]) - fermi, 0)  # no occupied state is missing
    caption = (
        f"At the last checkpoint, in Gaussians of {states.attrs['width']:g} eV; occupied states "
        f"are shaded. The Fermi level is {fermi:.3f} eV. Above {complete:z.1f} eV on this axis "
        "states are missing: more bands would show them."
    )
    caption += " Semicore states lie below the plot." * bool(
        states["energy"][0] - fermi < figure.axes[0].get_xlim()[0]
    )
    if "pdos" not in states:
        return Panel("Density of states", data_url(figure), caption)
    caption += (
        f" Löwdin's orbitals: {states.attrs['orbitals']}. "
        f"They miss {float(states['spilling']):z.2%} of the electrons."
    )
    return Panel("Projected density of states", data_url(figure), caption)
