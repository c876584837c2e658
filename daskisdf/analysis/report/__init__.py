"""One self-contained HTML page about a run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from daskisdf.analysis.frames import Store, opened
from daskisdf.analysis.last_step import with_last_step
from daskisdf.analysis.output import staged
from daskisdf.analysis.report.page import SIGNATURE, Panel, render
from daskisdf.errors import InputError
from daskisdf.io.store.header import located
from daskisdf.units import FEMTOSECOND, parse_quantity


def write_report(
    store: Store, out: Store, *, skip: str | float = 0, overwrite: bool = False
) -> Path:
    """Write the plots and settings of a run to the HTML file `out`, and return its path.

    The first `skip` of dynamics (such as "1 ps", or a number in fs) is left out of the plots and
    averages. An earlier report is replaced; any other file only with `overwrite`.
    """
    out = Path(out).expanduser()
    run = opened(store)
    kept = _after(run, skip)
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


def _after(run: xr.Dataset, skip: str | float) -> xr.Dataset:
    start = parse_quantity(skip, "time", "skip") / FEMTOSECOND
    if start == 0:
        return run
    if run.attrs["kind"] != "md":
        raise InputError("skip is for dynamics, and this run has no time. Leave it out.")
    times = run["time"].values
    first = int(np.searchsorted(times, start * (1 - 1e-12)))
    if start < 0 or first == len(times):
        raise InputError(f"skip must lie between 0 and the end of the run, {times[-1]:g} fs.")
    return run.isel(step=slice(first, None))


def _is_report(path: Path) -> bool:

    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return SIGNATURE.encode() in file.read(200)
    except OSError:
        return False
