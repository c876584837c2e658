"""One self-contained HTML page about a run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from daskisdf.analysis.frames import Store, after, opened
from daskisdf.analysis.last_step import with_last_step
from daskisdf.analysis.output import staged
from daskisdf.analysis.report.page import SIGNATURE, Panel, render
from daskisdf.errors import InputError
from daskisdf.io.store.header import located


def write_report(
    store: Store, out: Store, *, skip: str | float = 0, overwrite: bool = False
) -> Path:
    """Write the plots and settings of a run to the HTML file `out`, and return its path.

    The first `skip` of dynamics (such as "1 ps", or a number in fs) is left out of the plots and
    averages. An earlier report is replaced; any other file only with `overwrite`.
    """
    out = Path(out).expanduser()
    run = opened(store)
    kept = after(run, skip)
    with staged(out, store, overwrite=overwrite or _is_report(out)) as draft:
        # A file name that is not valid UTF-8 must not cost the report.
        draft.write_text(_html(store, run, kept), encoding="utf-8", errors="replace")
    return out


def _html(store: Store, run: xr.Dataset, kept: xr.Dataset) -> str:
    from daskisdf.analysis.report import facts, history, observables  # matplotlib is slow to load

    makers: list[Callable[[xr.Dataset], Panel]] = []
    if run.attrs["kind"] == "md":
        makers += [history.energies, history.temperature, history.drift, observables.structure]
        makers += [observables.vibrations, observables.displacement]
    elif run.attrs["kind"] == "relax":
        makers += [history.energies, history.forces, observables.structure]
    else:
        makers += [observables.structure]
    if run.attrs["kind"] != "scf":
        optional = {"cells": history.volume, "stress": history.pressure}
        optional["dipole"] = observables.infrared
        makers += [maker for name, maker in optional.items() if name in run]
    if run.attrs["kind"] != "scf" and np.isfinite(kept["fit_error"].values).any():
        makers.append(history.fit_error)

    panels, omitted = [], []
    for make in [*(partial(maker, kept) for maker in makers), partial(observables.states, store)]:
        try:
            panels.append(make())
        except InputError as reason:
            omitted.append(str(reason))
    if kept.sizes["step"] < run.sizes["step"]:
        omitted.append(f"Frames before {float(kept['time'][0]):g} fs, as asked.")

    try:
        whole = with_last_step(store, run)
    except InputError as reason:
        whole = run
        omitted.append(f"The steps after the last stored frame. {reason}")

    name = located(store).name
    title = run.attrs.get("title") or name
    return render(
        title=title,
        subtitle=facts.subtitle(run, name if name != title else ""),
        warnings=facts.warnings(run) + [panel.warning for panel in panels if panel.warning],
        headlines=facts.headlines(whole) + [item for panel in panels for item in panel.headlines],
        panels=panels,
        omitted=omitted,
        tables=facts.tables(run),
        atoms=facts.atom_table(whole),
    )


def _is_report(path: Path) -> bool:

    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return SIGNATURE.encode() in file.read(200)
    except OSError:
        return False
