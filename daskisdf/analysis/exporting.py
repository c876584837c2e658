"""A run's trajectory in ASE's formats, and its electrons as cube files."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from ase.io.formats import UnknownFileTypeError, extension2format, filetype, ioformats

from daskisdf.analysis.cubes import CUBES, cube_of
from daskisdf.analysis.formats import write_frames
from daskisdf.analysis.frames import Store, opened, require_count
from daskisdf.analysis.last_step import last_step, with_last_step
from daskisdf.analysis.orbital import OrbitalChoice
from daskisdf.analysis.output import staged
from daskisdf.errors import InputError

SERVERS = ("mysql", "postgresql")


@dataclass(frozen=True)
class Exported:
    """What `export` wrote. `notes` are for the user's eyes."""

    path: Path
    format: str
    frames: int
    notes: tuple[str, ...]

    def __str__(self) -> str:
        frames = f"{self.frames} frame{'s' * (self.frames != 1)}"
        content = CUBES.get(self.format, frames)
        return f"Wrote {content} to {self.path} ({self.format})."


def export(
    store: Store,
    out: Store,
    *,
    format: str | None = None,
    every: int = 1,
    frame: int | None = None,
    band: int | str | None = None,
    spin: str | None = None,
    kpoint: str | Sequence[float] | None = None,
    overwrite: bool = False,
) -> Exported:
    """Write every `every`th frame in an ASE `format`, which by default the name `out` tells.

    `frame` writes only that one, counted from 0. -1 is the run's last step, whatever the output
    interval, and a format of one frame gets it by default. "cube" is the density of the last
    checkpoint and "spin-cube" its up minus down, in electrons per cubic bohr; "potential-cube"
    is the electrostatic energy of an electron in eV. `band` (from 1, or "homo", "lumo+1"), `spin`
    and a fractional `kpoint` choose an orbital: "orbital-cube" at Gamma, else its square.

    The charge and the magnetization are keys of `atoms.info`, and are also spread evenly over the
    initial charges and moments, whose sums ASE's writers use. A left-handed cell is reversed for a
    format that keeps only lengths and angles, which would mirror it. A file that exists is replaced
    only with `overwrite`, and a failed export leaves it whole.
    """
    out = Path(out).expanduser()
    require_count(every, "every")
    named, format = format, _chosen_format(out, format)
    run = opened(store)
    if format in CUBES and (frame is not None or every != 1):
        raise InputError("Only the last checkpoint has a density. Leave out frame and every.")
    choice = OrbitalChoice(band, spin, kpoint)
    if (band is not None or spin is not None or kpoint is not None) and "orbital" not in format:
        if format != "cube":
            raise InputError(f"band, spin and kpoint choose an orbital, and {format} holds none.")
        format = ""  # the orbital's k-point decides
    notes: list[str] = []
    if format and format not in CUBES:
        run = _chosen_frames(store, run, format, frame, every, notes)
    with staged(out, store, overwrite=overwrite) as draft:
        if not format or format in CUBES:
            cube = cube_of(store, format, choice)
            format, notes = cube.format, cube.write(run, draft)
        else:
            notes += _write_frames(run, draft, format)
        beside = sorted(path.name for path in draft.parent.iterdir() if path != draft)
    notes += [f"Also wrote {name}." for name in beside]
    if format == "aims" and named is None and "geometry" not in out.name:
        notes.append("A name in .in means FHI-aims. For pw.x, end it in .pwi.")
    if (status := run.attrs["status"]) != "finished":
        notes.append(f"The run is {status}: its last frame is not a final result.")
    return Exported(out, format, 1 if format in CUBES else run.sizes["step"], tuple(notes))


def _chosen_frames(
    store: Store, run: xr.Dataset, format: str, frame: int | None, every: int, notes: list[str]
) -> xr.Dataset:
    if frame is None and not ioformats[format].single:
        if (step := last_step(run)) > run["step"][-1]:
            notes.append(f"The last step, {step}, is off the output interval: --frame -1 gives it.")
        return run.isel(step=slice(None, None, every))
    if frame is not None and every != 1:
        raise InputError("frame and every both choose the frames. Keep one.")
    if frame not in range(run.sizes["step"]):
        run = with_last_step(store, run)
    count = run.sizes["step"]
    if frame is None and count > 1:
        notes.append(
            f"The format {format} holds one frame: this is the last of {count}, "
            f"step {int(run['step'][-1])}."
        )
    if frame is not None and frame not in range(-count, count):
        raise InputError(
            f"There is no frame {frame!r}: the run has {count}, counted from 0; -1 is the last."
        )
    return run.isel(step=[-1 if frame is None else int(frame)])


def _chosen_format(out: Path, format: str | None) -> str:
    usual = "such as extxyz, traj, vasp, vasp-xdatcar, cif, proteindatabank, xsf or cube"
    if format is None:
        try:
            # Only the name counts, and ASE takes one that begins with "mysql" for a server's.
            name = filetype(f"/-/{out.name}", read=False)
        except UnknownFileTypeError:
            raise InputError(f"The name {out} tells no format. Give --format, {usual}.") from None
    else:
        name = format.strip().lower().removeprefix(".")
    if name not in ioformats and name in extension2format:
        name = extension2format[name].name
    if name in SERVERS:
        raise InputError(f"{name} is a database server, and export writes files. Use db.")
    if name not in ioformats and name not in CUBES:
        close = difflib.get_close_matches(name, [*ioformats, *CUBES], n=1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise InputError(f"Unknown format {name!r}.{hint} Give --format, {usual}.")
    if name not in CUBES and not ioformats[name].can_write:
        raise InputError(f"ASE cannot write the format {name}. Give --format, {usual}.")
    return name


def _write_frames(run: xr.Dataset, path: Path, format: str) -> list[str]:
    notes = []
    if inner := np.isnan(run["potential_energy"].values).sum():
        notes.append(f"Frames between hybrid steps have no energies or forces: {inner} of these.")
    try:
        return notes + write_frames(run, path, format)
    except (InputError, OSError):
        raise
    except Exception as error:  # ASE's eighty writers fail in as many ways
        raise InputError(
            f"ASE could not write this run as {format} ({type(error).__name__}: {error}). "
            "Choose another format, such as extxyz."
        ) from error
