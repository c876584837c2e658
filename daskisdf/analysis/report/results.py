"""The tables of a report's last result: the terms of the energy, the electrons and the cell."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from ase.cell import Cell

from daskisdf.analysis.report.page import Table
from daskisdf.io.store import Electrons
from daskisdf.units import BOHR, GPA, HARTREE

Values = Mapping[str, Any]  # the part "result" of a checkpoint; an old one lacks some


def tables(run: xr.Dataset, result: Values, electrons: Electrons) -> list[Table]:
    found = [_energy(result), _electrons(result, electrons)] if result else []
    if "cells" in run:
        found.append(_cell(run["cell"].values, electrons.cell * BOHR))
    if result.get("stress") is not None:
        found.append(_stress(result))
    return found


def _energy(result: Values) -> Table:
    energies = {name.replace("_", " "): value for name, value in result["energy_terms"].items()}
    energies["free energy"] = result["free_energy"]
    if result["zero_smearing_energy"] != result["free_energy"]:
        energies["at zero smearing"] = result["zero_smearing_energy"]
    rows = [[name, f"{x * HARTREE:z.6f}", f"{x:z.8f}"] for name, x in energies.items()]
    return Table("Terms of the energy", [["", "eV", "Ha"], *rows], strong="free energy")


def _electrons(result: Values, electrons: Electrons) -> Table:
    count = electrons.occupations.sum(axis=(0, 2)) @ electrons.kpoint_weights
    rows = {"valence electrons": f"{round(count, 4):g}", "bands": electrons.occupations.shape[2]}
    levels = result.get("fermi_levels") or [electrons.fermi_level]
    rows["Fermi level" + "s, up and down" * (len(levels) - 1)] = _in_ev(levels)
    if result.get("vacuum_levels") is not None:
        rows["vacuum, below and above"] = _in_ev(result["vacuum_levels"])
    if len(electrons.occupations) == 2:
        for name in ("magnetization", "absolute_magnetization"):
            rows[name.replace("_", " ")] = (
                None if result.get(name) is None else f"{result[name]:z.4f} μB"
            )
    rows["space group"] = result.get("space_group")
    rows["k-points computed"] = result.get("irreducible_kpoints")
    rows["estimated SCF error"] = f"{result['error']:.1e} Ha/atom"
    return Table("Electrons", [[], *([name, str(x)] for name, x in rows.items() if x is not None)])


def _in_ev(levels: Any) -> str:
    return ", ".join(f"{level * HARTREE:z.4f}" for level in levels) + " eV"


def _cell(given: np.ndarray, last: np.ndarray) -> Table:
    names = ["a (Å)", "b (Å)", "c (Å)", "\N{GREEK SMALL LETTER ALPHA} (°)", "β (°)"]
    names += ["\N{GREEK SMALL LETTER GAMMA} (°)", "volume (Å³)"]
    columns = ([f"{x:.4f}" for x in (*Cell(c).cellpar(), Cell(c).volume)] for c in (given, last))
    return Table("Cell", [["", "as given", "last"], *map(list, zip(names, *columns, strict=True))])


def _stress(result: Values) -> Table:
    stress = np.array(result["stress"]) / GPA
    rows = [[axis, *(f"{x:z.4f}" for x in row)] for axis, row in zip("xyz", stress, strict=True)]
    caption = f"Tension is positive. The pressure is {-stress.trace() / 3:z.4f} GPa"
    if pulay := result.get("pulay_stress"):
        caption += f", which the cutoff leaves too low by about {pulay / GPA:.2g} GPa"
    return Table("Stress (GPa)", [["", "x", "y", "z"], *rows], caption + ".")
