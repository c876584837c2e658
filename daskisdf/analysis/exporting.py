"""A run's trajectory in ASE's formats, and its density as a cube file."""

import difflib
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import xarray as xr
from ase import Atoms, units
from ase.io.formats import UnknownFileTypeError, extension2format, filetype, ioformats

from daskisdf.analysis.frames import Store, opened, require_count
from daskisdf.analysis.images import Images, atoms_at
from daskisdf.analysis.output import staged
from daskisdf.errors import InputError
from daskisdf.io.store import read_electrons

CUBES = ("cube", "spin-cube")
SERVERS = ("mysql", "postgresql")
OPTIONS: dict[str, dict[str, Any]] = {
    "aims": {"write_velocities": True},
    "lammps-data": {"velocities": True, "masses": True},
}


@dataclass(frozen=True)
class Exported:
    """What `export` wrote. `notes` are for the user's eyes."""

    path: Path
    format: str
    frames: int
    notes: tuple[str, ...]

    def __str__(self) -> str:
        frames = f"{self.frames} frame{'s' * (self.frames != 1)}"
        content = "the density" if self.format in CUBES else frames
        return f"Wrote {content} to {self.path} ({self.format})."


def export(
    store: Store,
    out: Store,
    *,
    format: str | None = None,
    every: int = 1,
    frame: int | None = None,
    overwrite: bool = False,
) -> Exported:
    """Write every `every`th frame in an ASE `format`, which by default the name `out` tells.

    `frame` writes only that one, counted from 0; -1 is the last, which a format of one frame gets
    by default. "cube" is the density of the last checkpoint and "spin-cube" its up minus down, in
    electrons for each cubic bohr.
    """
    out = Path(out).expanduser()
    require_count(every, "every")
    format = _chosen_format(out, format)
    run = opened(store)
    if format in CUBES and (frame is not None or every != 1):
        raise InputError("Only the last checkpoint has a density. Leave out frame and every.")
    if frame is not None:
        run = _one_frame(run, frame, every)
    with staged(out, store, overwrite=overwrite) as draft:
        if format in CUBES:
            frames, notes = 1, _write_density(store, run, draft, spin=format == "spin-cube")
        else:
            frames, notes = _write_frames(run, draft, format, every)
        beside = sorted(path.name for path in draft.parent.iterdir() if path != draft)
    notes += [f"Also wrote {name}." for name in beside]
    if (status := run.attrs["status"]) != "finished":
        notes.append(f"The run is {status}: its last frame is not a final result.")
    return Exported(out, format, frames, tuple(notes))


def _one_frame(run: xr.Dataset, frame: int, every: int) -> xr.Dataset:
    count = run.sizes["step"]
    if every != 1:
        raise InputError("frame and every both choose the frames. Keep one.")
    if frame not in range(-count, count):
        raise InputError(
            f"There is no frame {frame!r}: the run has {count}, counted from 0; -1 is the last."
        )
    return run.isel(step=[int(frame)])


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


def _write_frames(run: xr.Dataset, path: Path, format: str, every: int) -> tuple[int, list[str]]:
    notes = []
    if ioformats[format].single:
        chosen = run.isel(step=[-1])
        if run.sizes["step"] > 1:
            notes.append(
                f"The format {format} holds one frame: this is the last of {run.sizes['step']}, "
                f"step {int(run['step'][-1])}."
            )
    else:
        chosen = run.isel(step=slice(None, None, every))
    if inner := np.isnan(chosen["potential_energy"].values).sum():
        notes.append(f"Frames between hybrid steps have no energies or forces: {inner} of these.")
    images = Images(chosen)
    options = OPTIONS.get(format, {})
    if format == "espresso-in":
        options = {"pseudopotentials": {symbol: f"{symbol}.upf" for symbol in images[0].symbols}}
        notes.append("Only the structure is filled in: add the settings and pseudopotentials.")
    try:
        _write(path, images, format, options)
    except (InputError, OSError):
        raise
    except Exception as error:  # ASE's eighty writers fail in as many ways
        raise InputError(
            f"ASE could not write this run as {format} ({type(error).__name__}: {error}). "
            "Choose another format, such as extxyz."
        ) from error
    if lost := _lost(images[0], path.name, format, options):
        notes.append(f"This format drops: {', '.join(lost)}. The format traj keeps everything.")
    return len(images), notes


def _write(path: Path, images: Any, format: str, options: dict[str, Any]) -> None:
    ase.io.write(str(path), images, format=format, parallel=False, **options)


def _lost(atoms: Atoms, name: str, format: str, options: dict[str, Any]) -> list[str]:
    """What a frame loses in this format, found by writing it and reading it back."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            _write(Path(folder, "frame" + Path(name).suffix), [atoms], format, options)
            back = ase.io.read(Path(folder, "frame" + Path(name).suffix), -1, format=format)
        except Exception:  # pictures and many inputs have no reader
            return []
    assert isinstance(back, Atoms)
    lost = [item for item in _contents(atoms) if item not in _contents(back)]
    if back.get_number_of_degrees_of_freedom() > atoms.get_number_of_degrees_of_freedom():
        lost.append("some of the constraints" if back.constraints else "constraints")
    return lost


def _contents(atoms: Atoms) -> list[str]:
    results = atoms.calc.results if atoms.calc else {}
    held = {
        "cell": atoms.cell.rank == 3,
        "energies": "energy" in results or "free_energy" in results,
        "forces": "forces" in results,
        "velocities": atoms.get_velocities().any(),
    }
    return [item for item, present in held.items() if present]


def _write_density(store: Store, run: xr.Dataset, path: Path, *, spin: bool) -> list[str]:
    electrons = read_electrons(store)
    channels = np.asarray(electrons.density)
    if spin and len(channels) == 1:
        raise InputError("This run has no spin, so no spin density. Use the format cube.")
    density = channels[0] - channels[1] if spin else channels.sum(axis=0)
    atoms = atoms_at(run, np.asarray(electrons.positions) * units.Bohr)
    atoms.wrap()  # the grid covers one cell, and a viewer should find the atoms inside it
    count = density.mean() * atoms.get_volume() / units.Bohr**3
    what = f"{'spin' if spin else 'valence'} density at step {electrons.step}"
    _write(path, atoms, "cube", {"data": density, "comment": f"daskisdf {what}, electrons/bohr^3"})
    return [f"The {what}, in electrons/bohr^3, integrates to {count:.4f}."]
