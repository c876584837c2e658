"""What the report of each kind of run holds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskisdf.analysis.checkpoint import from_checkpoint
from daskisdf.analysis.frames import Store, after, opened
from daskisdf.analysis.last_step import with_last_step
from daskisdf.analysis.report import convergence, facts, history, observables, results
from daskisdf.analysis.report.electrons import Electronic
from daskisdf.analysis.report.page import Headline, Panel, Table, render
from daskisdf.errors import InputError
from daskisdf.io.store import open_run, read_electrons
from daskisdf.io.store.header import located


@dataclass
class _Page:
    headlines: list[Headline] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    results: list[Table] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)
    atoms: list[list[str]] = field(default_factory=list)

    def attempt(self, make: Callable[[], Any], what: str = "") -> Any:
        """What `make` gives; if it cannot, None, and the page says why."""
        try:
            return make()
        except InputError as reason:
            self.omitted.append(f"{what} {reason}".strip())
            return None

    def add(self, maker: Callable[..., Panel], *arguments: Any) -> None:
        if panel := self.attempt(partial(maker, *arguments)):
            self.panels.append(panel)
            self.headlines += panel.headlines


def html(store: Store, skip: str | float, compute: bool | None) -> str:
    run, page = open_run(store), _Page()
    read = partial(from_checkpoint, store, ["iterations", "result", "job"], dict)
    saved = page.attempt(read, "The last checkpoint.") or {}
    iterations = saved.get("iterations", {})
    if run.sizes["step"] == 0 and iterations:
        run = run.drop_vars("cells", errors="ignore")
        page.add(convergence.scf, iterations, 0)
        page.omitted.append("Everything that needs a converged SCF.")
    else:
        _fill(page, store, opened(run), skip, compute, saved)
    name, status = located(store).name, run.attrs["status"]
    title = run.attrs.get("title") or name
    return render(
        **vars(page),
        title=title,
        status=status * (status != "finished"),
        subtitle=facts.subtitle(run, name if name != title else ""),
        warnings=facts.warnings(run) + [panel.warning for panel in page.panels if panel.warning],
        tables=facts.tables(run),
    )


def _fill(
    page: _Page, store: Store, run: xr.Dataset, skip: str | float, compute: bool | None, saved: Any
) -> None:
    kept, static, charges = after(run, skip), run.attrs["kind"] != "md", None
    whole = page.attempt(partial(with_last_step, store, run), "The steps after the last frame.")
    whole = run if whole is None else whole
    page.headlines += facts.headlines(whole)
    for maker in _along_steps(kept):
        page.add(maker, kept)
    if kept.sizes["step"] < run.sizes["step"]:
        page.omitted.append(f"Frames before {float(kept['time'][0]):g} fs, as asked.")
    if electrons := page.attempt(partial(read_electrons, store)):
        electronic = Electronic(store, electrons, compute)
        if static and run.attrs["settings"].get("boundary") != "isolated":
            electronic.add_bands()
        electronic.add_states(projected=static or bool(compute))
        page.panels, charges = page.panels + electronic.panels, electronic.charges
        if static:
            page.headlines.insert(1, electronic.gap())
            page.add(convergence.scf, saved.get("iterations", {}), electrons.step)
            page.results = results.tables(run, saved.get("result", {}), electrons)
            if electrons.step < whole["step"][-1]:
                page.omitted.append(
                    "The electrons of the steps after the checkpoint. The gap, the bands, the "
                    f"states and the tables of results are of step {electrons.step}."
                )
        page.omitted += electronic.omitted
    if static:
        page.add(observables.structure, kept)
    page.atoms = facts.atom_table(whole, charges)


def _along_steps(run: xr.Dataset) -> list[Callable[[xr.Dataset], Panel]]:
    if run.attrs["kind"] == "scf":
        return []
    optional = {"stress": history.pressure, "cells": history.volume, "dipole": observables.infrared}
    makers: list[Callable[[xr.Dataset], Panel]] = [history.energies]
    if run.attrs["kind"] == "md":
        makers += [history.temperature, history.drift, observables.structure]
        makers += [observables.vibrations, observables.displacement]
    else:
        makers.append(convergence.forces)
        optional |= {"stress": convergence.stress} if "cells" in run else {}
    makers += [maker for name, maker in optional.items() if name in run]
    return makers + [history.fit_error] * bool(np.isfinite(run["fit_error"].values).any())
