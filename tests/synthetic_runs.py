"""Datasets and stores of motions whose analysis is known."""

import numpy as np
import xarray as xr
from ase import units
from ase.build import bulk

from daskisdf.io.store.header import Header
from daskisdf.io.store.writer import RunWriter


def run_of(atoms, *, interval=1.0, times=None, **series):
    """A run of dynamics on `atoms`; each of `series` runs along the steps."""
    steps = len(next(iter(series.values())))
    dims = ("step", "atom", "xyz")
    return xr.Dataset(
        {name: (dims[: values.ndim], values) for name, values in series.items()}
        | {
            "numbers": ("atom", atoms.numbers),
            "masses": ("atom", atoms.get_masses()),
            "cell": (("vector", "xyz"), atoms.cell.array),
        },
        coords={
            "step": np.arange(steps),
            "time": ("step", np.arange(steps) * interval if times is None else times),
        },
        attrs={"kind": "md"},
    )


def write_store(
    path,
    *,
    kind="md",
    steps=20,
    mts=1,
    spins=1,
    status="finished",
    title="",
    settings=None,
    **system,
):
    """A real store of two SiC units in a skew, left-handed cell; gives the frames written.

    The atoms vibrate about their sites. There are 16 electrons, and with spin a moment of 2.
    """
    atoms = bulk("SiC", "zincblende", a=4.3).repeat((2, 1, 1))
    atoms.set_cell(atoms.cell[[1, 0, 2]])
    system = {
        "numbers": atoms.numbers,
        "masses": np.array([28.085, 13.003, 28.085, 12.011]),
        "moments": np.zeros(4),
        "cell": atoms.cell.array,
        "fixed": np.zeros((4, 3), bool),
        "fixed_scaled": np.zeros((4, 3), bool),
        "input_positions": atoms.positions,
        "input_velocities": np.zeros((4, 3)),
    } | system
    step = np.arange(steps + 1)
    omega = np.linspace(0.05, 0.15, 12).reshape(4, 3)
    phase = omega * step[:, None, None] * 2.0 + 1
    hybrid = np.where(step % mts == 0, 1, np.nan)
    frames = {
        "step": step,
        "time": 2.0 * step,
        "positions": atoms.positions + atoms.cell[0] + 0.05 * np.sin(phase),
        "velocities": 0.05 * omega * np.cos(phase),
        "forces": -0.3 * np.sin(phase) * hybrid[:, None, None],
        "potential_energy": (-500 + 0.1 * np.cos(step / 3)) * hybrid,
        "zero_smearing_energy": (-499.9 + 0.1 * np.cos(step / 3)) * hybrid,
        "kinetic_energy": 0.2 - 0.1 * np.cos(step / 3),
        "conserved_energy": (-499.8 + 3e-5 * 4 * units.Hartree * 0.002 * step) * hybrid,
        "temperature": np.full(steps + 1, 300.0),
        "fit_error": 1e-4 * hybrid,
        "exchange_builds": np.where(step % mts == 0, 2, 0),
    }
    settings = {"xc": "HSE06", "ecut": "6 Ha", **(settings or {})}
    settings["pseudopotentials"] = {"Si": title or "GTH-PBE"}
    sources = {symbol: {"name": title or "GTH-PBE", "text": "1 2 3"} for symbol in ("C", "Si")}
    header = Header(kind, title, settings, {"steps": steps}, sources, system)
    electrons = _electrons(atoms.get_volume() / units.Bohr**3, spins)
    electrons |= {"step": steps, "positions": frames["positions"][-1] / units.Bohr}
    with RunWriter.create(path, header) as writer:
        writer.rewind()
        for i in step:
            writer.append({name: values[i] for name, values in frames.items()})
        writer.checkpoint(steps, {"electrons": electrons}, status)
    return frames


def _electrons(volume, spins):
    """A density that peaks at the fractional point (1/4, 1/2, 0), and levels 0.1 Ha apart."""
    a, b, c = 2 * np.pi * np.mgrid[0:1:9j, 0:1:7j, 0:1:6j][:, :-1, :-1, :-1]
    shape = (1 + np.sin(a)) * (1 - np.cos(b)) * (1 + np.cos(c)) / volume
    counts = np.array([16] if spins == 1 else [9, 7])
    levels = 0.1 * np.arange(10) + np.array([[0], [0.05]])
    filled = np.arange(10) < (counts * spins // 2)[:, None, None]
    return {
        "eigenvalues": np.array([levels + 0.2 * spin for spin in range(spins)]),
        "occupations": np.broadcast_to(filled * 2 / spins, (spins, 2, 10)).copy(),
        "kpoints": np.array([[0, 0, 0], [0.5, 0, 0]]),
        "kpoint_weights": np.array([0.25, 0.75]),
        "fermi_level": 0.77,
        "density": counts[:, None, None, None] * shape,
    }
