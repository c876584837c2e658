"""Between ASE's atoms and units and our own."""

from dataclasses import asdict
from typing import Any

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from daskisdf.errors import InputError
from daskisdf.io.structures import check_atoms
from daskisdf.scf.result import ExchangeReport, Result
from daskisdf.structure import Structure
from daskisdf.units import BOHR, HARTREE


def structure_of(atoms: Atoms) -> Structure:
    check_atoms(atoms)
    moments = np.array(atoms.get_initial_magnetic_moments(), dtype=float)
    if moments.ndim != 1:
        raise InputError("Only collinear spin is supported. Give each atom one number as moment.")
    return Structure(
        symbols=tuple(atoms.get_chemical_symbols()),
        cell=atoms.cell.array / BOHR,
        positions=atoms.positions / BOHR,
        moments=moments,
    )


def results_of(result: Result) -> dict[str, Any]:
    """The result in eV and angstrom, under ASE's names wherever it has one."""
    terms = dict(result.energy_terms)
    terms.setdefault("exact_exchange", 0.0)
    stress = {}
    if result.stress is not None:
        stress["stress"] = full_3x3_to_voigt_6_stress(result.stress) * (HARTREE / BOHR**3)
    return stress | {
        "energy": float(result.zero_smearing_energy * HARTREE),
        "free_energy": float(result.free_energy * HARTREE),
        "forces": result.reported_forces * (HARTREE / BOHR),
        "magmom": float(result.magnetization),
        "magmoms": result.atomic_moments,
        "absolute_magnetization": result.absolute_magnetization,
        "fermi_levels": result.fermi_levels and np.array(result.fermi_levels) * HARTREE,
        "eigenvalues": result.eigenvalues * HARTREE,
        "occupations": np.array(result.occupations),
        "fermi_level": float(result.fermi_level * HARTREE),
        "vacuum_levels": None if result.vacuum_levels is None else result.vacuum_levels * HARTREE,
        "ibz_kpoints": np.array(result.kpoints),
        "kpoint_weights": np.array(result.kpoint_weights),
        "space_group": result.space_group,
        "irreducible_kpoints": result.irreducible_kpoints,
        "energy_terms": {name: float(energy * HARTREE) for name, energy in terms.items()},
        **method_of(result),
        "iterations": result.iterations,
        "exchange_builds": result.exchange_builds,
        "seconds": dict(result.seconds),
    }


def method_of(result: Result) -> dict[str, Any]:
    """How it was computed, automatic choices included."""
    exchange = result.exchange and _exchange_in_ev(result.exchange)
    return {"functional": result.functional, "exchange": exchange}


def _exchange_in_ev(report: ExchangeReport) -> dict[str, Any]:
    values = asdict(report)
    for name in ("cutoff", "fit_error", "fit_error_bar"):
        if values[name] is not None:
            values[name] = float(values[name] * HARTREE)
    return values
