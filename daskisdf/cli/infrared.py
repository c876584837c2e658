"""The command that writes the infrared spectrum of a store."""

from pathlib import Path
from typing import Any

import click

from daskisdf.cli.flags import JSON, OUT_FILE, OVERWRITE, Command, Flag
from daskisdf.cli.stored import SKIP, STORE_AND_OUT, beside, named_output
from daskisdf.cli.terminal import Terminal

_COLUMNS = {
    "wavenumber": "wavenumber_per_cm",
    "absorption": "n_alpha_per_cm",
    "intensity": "intensity_km_per_mol_per_wavenumber",
}


@click.command(
    cls=Command,
    params=[
        *STORE_AND_OUT,
        SKIP,
        Flag("--resolution", section="Options", type=float, help="In 1/cm. Default: 5."),
        OUT_FILE,
        OVERWRITE,
        JSON,
    ],
)
@click.pass_obj
def infrared(terminal: Terminal, store: str, out: str | None, **flags: Any) -> None:
    """Write the infrared spectrum of the dynamics in STORE, which `md --dipole` made, as CSV.

    The columns are the wavenumber, the absorption coefficient times the refractive index, and the
    intensity of one cell, with the harmonic quantum correction. OUT is by default beside STORE:
    run-infrared.csv for run.zarr.
    """
    import numpy as np

    from daskisdf.analysis.frames import after, opened
    from daskisdf.analysis.infrared import infrared_spectrum
    from daskisdf.analysis.output import staged

    path = Path(named_output(out, flags["output"]) or beside(store, "-infrared.csv")).expanduser()
    given = {} if flags["resolution"] is None else {"resolution": flags["resolution"]}
    spectrum = infrared_spectrum(after(opened(store), flags["skip"] or 0), **given)
    table = np.column_stack([spectrum[name] for name in _COLUMNS])
    with staged(path, store, overwrite=bool(flags["overwrite"])) as draft:
        np.savetxt(draft, table, "%.8g", ",", header=",".join(_COLUMNS.values()), comments="")
    resolution, temperature = spectrum.attrs["resolution"], spectrum.attrs["temperature"]
    terminal.answer(
        f"Wrote {path}\nResolution {resolution:.3g} /cm; harmonic quantum correction at "
        f"{temperature:.1f} K.",
        {"path": str(path), "resolution_per_cm": resolution, "temperature_K": temperature},
    )
