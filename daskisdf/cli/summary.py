"""What came of a job."""

import itertools
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from ase import Atoms

from daskisdf.cli.sections import Section, counted, dimensions, rows
from daskisdf.cli.tally import Tally
from daskisdf.io.atoms import results_of
from daskisdf.jobs.outcome import Outcome
from daskisdf.progress import StepProgress
from daskisdf.scf.result import ExchangeReport, Result
from daskisdf.units import BOHR, FEMTOSECOND, GPA, HARTREE

_EIGENVALUES_IN_A_LINE = 8
_KPOINTS_IN_TEXT = 4


def outcome_section(outcome: Outcome, tally: Tally, wall: float) -> Section:
    section, result = Section(), outcome.result
    seconds: Mapping[str, float] = tally.seconds
    if result:
        section += _exchange(result.exchange)
        if outcome.kind != "md":
            section += _symmetry(result)
            section += _eigenvalues(result) + _forces(outcome.atoms, result)
            section += _stress(result) + _energies(result)
        seconds = seconds or result.seconds
    if outcome.last:
        section += _last_step(outcome, outcome.last)
    if outcome.kind == "md" and len(tally.steps) > 1:
        section += _course(tally, len(outcome.atoms))
    return section + _times(seconds, wall) + _verdict(outcome)


def _exchange(report: ExchangeReport | None) -> Section:
    if report is None:
        return Section(data={"exchange": None})

    def chosen(setting: str) -> str:
        return " (automatic)" * (setting in report.automatic)

    lines = [
        ("method", {"isdf": "ISDF", "exact": "direct"}[report.method] + chosen("exchange")),
        ("cutoff", f"{report.cutoff:g} Ha{chosen('exchange_cutoff')}"),
        ("grid", dimensions(report.grid)),
    ]
    if report.rank is not None:
        lines.append(("rank", f"{report.rank:.3g}{chosen('rank')}, {report.points} points"))
        error = "not estimated, for want of probes"
        if report.fit_error is not None:
            bar = "" if report.fit_error_bar is None else f" +- {report.fit_error_bar:.1e}"
            fate = "corrected" if report.corrected else "not corrected"
            error = f"{report.fit_error:.2e}{bar} Ha/atom, {fate} in the energy"
        lines.append(("estimated fit error", error))
    data = {
        "method": report.method,
        "cutoff_Ha": report.cutoff,
        "grid": report.grid,
        "rank": report.rank,
        "points": report.points,
        "fit_error_Ha_per_atom": report.fit_error,
        "fit_error_bar_Ha_per_atom": report.fit_error_bar,
        "corrected": report.corrected,
        "automatic": report.automatic,
    }
    return Section(rows("Exact exchange", lines), {"exchange": data})


def _symmetry(result: Result) -> Section:
    """Of the last step, which in a relaxation may differ from the heading's."""
    if result.space_group is None:  # a store of format 1
        return Section()
    group, count = result.space_group, result.irreducible_kpoints
    lines = [("space group", group), ("k-points computed", count)]
    return Section(rows("Symmetry", lines), {"space_group": group, "irreducible_kpoints": count})


def _eigenvalues(result: Result) -> Section:
    on_mesh = int(np.count_nonzero(result.kpoint_weights))
    lines = ["\nEigenvalues in eV", *_levels(result, range(min(on_mesh, _KPOINTS_IN_TEXT)))]
    if (more := on_mesh - _KPOINTS_IN_TEXT) > 0:
        lines.append(f"  and {more} more k-points, which --json gives")
    if extra := range(on_mesh, len(result.kpoints)):
        lines += [
            f"  and {counted(len(extra), 'k-point')} of weight zero:",
            *_levels(result, extra),
        ]

    gap, fermi_levels = None, results_of(result)["fermi_levels"]
    if edges := result.band_edges:
        top, bottom = np.array(edges) * HARTREE
        lines.append(f"  highest occupied {top:.4f}")
        if np.isfinite(bottom):
            gap = bottom - top
            lines[-1] += f", lowest empty {bottom:.4f}, gap {gap:.4f}"
    elif fermi_levels is None:
        lines.append(f"  Fermi level {result.fermi_level * HARTREE:.4f}")
    else:
        lines.append("  Fermi levels {:.4f} (up), {:.4f} (down)".format(*fermi_levels))
    data = {
        "eigenvalues_eV": result.eigenvalues * HARTREE,
        "occupations": result.occupations,
        "kpoints_fractional": result.kpoints,
        "kpoint_weights": result.kpoint_weights,
        "fermi_level_eV": result.fermi_level * HARTREE,
        "fermi_levels_eV": fermi_levels,
        "gap_eV": gap,
    }
    if (vacuum := results_of(result)["vacuum_levels"]) is not None:
        lines.append("  vacuum levels {:z.4f} (below the slab), {:z.4f} (above)".format(*vacuum))
        data["vacuum_levels_eV"] = vacuum
    return Section("\n".join(lines), data)


def _levels(result: Result, kpoints: range) -> Iterator[str]:
    spins, _, bands = result.eigenvalues.shape
    for spin, k in itertools.product(range(spins), kpoints):
        point = " ".join(f"{x:z.4f}" for x in result.kpoints[k])
        yield f"  k = {point}" + (f", spin {('up', 'down')[spin]}" if spins == 2 else "")
        for start in range(0, bands, _EIGENVALUES_IN_A_LINE):
            part = result.eigenvalues[spin, k, start : start + _EIGENVALUES_IN_A_LINE] * HARTREE
            yield "  " + "".join(f" {level:8.4f}" for level in part)


def _forces(atoms: Atoms, result: Result) -> Section:
    forces = result.reported_forces * (HARTREE / BOHR)
    moments = result.atomic_moments if len(result.eigenvalues) == 2 else None
    lines = ["\nPositions in A and forces in eV/A" + ", then moments" * (moments is not None)]
    for index, symbol in enumerate(atoms.symbols):
        position = "".join(f" {x:z9.5f}" for x in atoms.positions[index])
        force = "".join(f" {x:z9.5f}" for x in forces[index])
        lines.append(f"  {index + 1:4d} {symbol:<2}{position}  {force}")
        if moments is not None:
            lines[-1] += f" {moments[index]:z7.3f}"
    return Section(
        "\n".join(lines),
        _atoms_data(atoms) | {"forces_eV_per_A": forces, "atomic_moments": result.atomic_moments},
    )


def _stress(result: Result) -> Section:
    if result.stress is None:
        return Section()
    stress, pulay = result.stress / GPA, (result.pulay_stress or 0) / GPA
    lines = ["\nStress in GPa; tension is positive, as in ASE and unlike pw.x"]
    lines += ["  " + "".join(f" {x:z11.4f}" for x in row) for row in stress]
    pressure = -stress.trace() / 3
    lines.append(f"  pressure {pressure:z.4f}, too low by a Pulay stress of about {pulay:.2g}")
    data = {"stress_eV_per_A3": results_of(result)["stress"], "pressure_GPa": pressure}
    return Section("\n".join(lines), data | {"pulay_stress_GPa": pulay})


def _energies(result: Result) -> Section:
    energies = {name.replace("_", " "): energy for name, energy in result.energy_terms.items()}
    energies["free energy"] = result.free_energy
    if result.zero_smearing_energy != result.free_energy:
        energies["at zero smearing"] = result.zero_smearing_energy
    lines = [(name, f"{e:z17.9f} Ha {e * HARTREE:z17.7f} eV") for name, e in energies.items()]
    if len(result.eigenvalues) == 2:
        lines.append(("magnetization", f"{result.magnetization:z12.4f}"))
        if result.absolute_magnetization is not None:
            lines.append(("absolute magnetization", f"{result.absolute_magnetization:12.4f}"))
    results = results_of(result)
    data = {
        "free_energy_eV": results["free_energy"],
        "energy_eV": results["energy"],
        "energy_terms_eV": results["energy_terms"],
        "magnetization": result.magnetization,
        "absolute_magnetization": result.absolute_magnetization,
        "iterations": result.iterations,
        "exchange_builds": result.exchange_builds,
    }
    return Section(rows("Energy", lines), data)


def _last_step(outcome: Outcome, last: StepProgress) -> Section:
    if outcome.kind != "md":
        force = last.largest_force * HARTREE / BOHR
        section = Section(data={"step": last.step, "largest_force_eV_per_A": force})
        return section if last.volume is None else section + _cell(outcome.atoms)
    data = {
        "step": last.step,
        "time_fs": last.time / FEMTOSECOND,
        "potential_energy_eV": last.potential_energy * HARTREE,
        "conserved_energy_eV": last.conserved_energy * HARTREE,
        "temperature_K": last.temperature,
    }
    lines = [
        ("time", f"{data['time_fs']:g} fs"),
        ("temperature", f"{last.temperature:.1f} K"),
    ]
    if np.isfinite(last.potential_energy):
        lines.append(("potential energy", f"{data['potential_energy_eV']:.6f} eV"))
        lines.append(("conserved energy", f"{data['conserved_energy_eV']:.6f} eV"))
    if last.pressure is not None:
        data["pressure_GPa"] = last.pressure / GPA
        lines += [("pressure", f"{last.pressure / GPA:.4f} GPa")] * int(np.isfinite(last.pressure))
    section = Section(rows(f"Step {last.step}", lines), data | _atoms_data(outcome.atoms))
    return section if last.volume is None else section + _cell(outcome.atoms)


def _cell(atoms: Atoms) -> Section:
    cell = atoms.cell
    lines = [
        "\nFinal cell in angstrom",
        *("  " + "".join(f" {x:z11.6f}" for x in row) for row in cell),
    ]
    lines.append(
        "  lengths {:.5f} {:.5f} {:.5f}, angles {:.3f} {:.3f} {:.3f}".format(*cell.cellpar())
    )
    lines.append(f"  volume {cell.volume:.4f}")
    return Section("\n".join(lines), {"cell_A": cell.array, "volume_A3": cell.volume})


def _course(tally: Tally, atoms: int) -> Section:
    lines = [("mean temperature", f"{tally.summed_temperature / len(tally.steps):.1f} K")]
    if (spread := (tally.highest_conserved - tally.lowest_conserved) / atoms) > 0:
        lines.append(("conserved energy", f"within {spread:.1e} Ha/atom"))
    return Section(rows(f"Steps {tally.steps[0]} to {tally.steps[-1]}", lines))


def _atoms_data(atoms: Atoms) -> dict[str, object]:
    return {"symbols": atoms.get_chemical_symbols(), "positions_A": atoms.positions}


def _times(seconds: Mapping[str, float], wall: float) -> Section:
    phases = [*sorted(seconds.items(), key=lambda phase: -phase[1]), ("whole job", wall)]
    lines = [(name.replace("_", " "), f"{time:9.2f} s") for name, time in phases]
    return Section(rows("Time", lines), {"seconds": dict(seconds), "wall_seconds": wall})


def _as_typed(path: Path) -> str:
    here = Path.cwd()
    inside = here in path.parents and not path.relative_to(here).parts[0].startswith("-")
    return shlex.quote(str(path.relative_to(here) if inside else path))


def _verdict(outcome: Outcome) -> Section:
    store = outcome.store and _as_typed(outcome.store)
    last, result = outcome.last, outcome.result
    if not outcome.finished:
        cause = "--max-time" if outcome.stopped_by == "max_time" else outcome.stopped_by
        place = "before the extra k-points were done" if result else "before the SCF converged"
        place = f"after step {last.step}" if last else place
        text = f"NOT FINISHED: stopped by {cause} {place}.\n"
        text += (
            f"Continue with: daskisdf resume {store}" if store else "There is no store to resume."
        )
    else:
        text = "Finished."
        if outcome.kind == "scf" and result and not result.iterations:
            text = "Converged in an earlier run."
        elif outcome.kind == "scf" and result:
            builds = f" and {counted(result.exchange_builds, 'exchange build')}"
            text = f"Converged in {counted(result.iterations, 'iteration')}"
            text += f"{builds}." if result.exchange else "."
        elif last:
            verb = "Finished" if outcome.kind == "md" else "Relaxed in"
            text = f"{verb} {counted(last.step, 'step')}."
        if store:
            text += f"\nFor plots: daskisdf report {store}"
        if store and outcome.kind == "relax":
            text += f"\nFor the structure: daskisdf export {store} relaxed.xyz --frame -1"
    data = {
        "status": "finished" if outcome.finished else "stopped",
        "converged": outcome.finished,
        "stopped_by": outcome.stopped_by,
        "store": outcome.store and str(outcome.store),
    }
    return Section("\n" + text, data)
