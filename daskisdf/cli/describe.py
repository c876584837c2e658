"""What is about to be run: the structure, the sizes and the job."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ase import Atoms

from daskisdf.cli.sections import Section, counted, dimensions, rows
from daskisdf.dynamics.constraints import Freedom
from daskisdf.dynamics.velocities import kinetic_energy, temperature_of
from daskisdf.io.atoms import structure_of
from daskisdf.io.structures import min_distance
from daskisdf.io.system import system_of
from daskisdf.jobs.job import ANGSTROM_PER_FS, settings_in_use
from daskisdf.jobs.parameters import JobParameters
from daskisdf.settings import Settings
from daskisdf.units import DALTON, HARTREE

if TYPE_CHECKING:
    from daskisdf.pseudo import PseudoSource
    from daskisdf.scf.sizes import Sizes

_SIZES = (
    *("functional", "pseudopotentials", "electrons", "bands", "spins", "kpoints"),
    *("plane_waves", "grid", "real_orbitals", "memory_bytes"),
)


def heading(
    path: str,
    kind: str,
    atoms: Atoms,
    settings: Settings,
    parameters: JobParameters,
    sources: Mapping[str, PseudoSource] | None = None,
) -> Section:
    """The heading of a job. Sizing it refuses a bad one before any cluster starts."""
    from daskisdf.scf.sizes import plan

    sizes = plan(structure_of(atoms), settings_in_use(kind, settings), sources)
    calculation = _sizes(settings, sizes, dynamics=kind == "md")
    return structure_section(path, atoms) + calculation + _job(kind, parameters)


def structure_section(path: str, atoms: Atoms) -> Section:
    formula, distance = atoms.get_chemical_formula("hill"), min_distance(atoms)
    a, b, c, alpha, beta, gamma = atoms.cell.cellpar()
    held = len({int(i) for constraint in atoms.constraints for i in constraint.get_indices()})
    moments = atoms.get_initial_magnetic_moments()
    has_velocities = bool(atoms.get_momenta().any())
    lines = [
        ("formula", f"{formula}, {counted(len(atoms), 'atom')}"),
        ("cell", f"{a:.4f} {b:.4f} {c:.4f} A, {alpha:.2f} {beta:.2f} {gamma:.2f} degrees"),
        ("volume", f"{atoms.get_volume():.4f} A^3"),
        ("shortest distance", f"{distance:.4f} A"),
        ("fixed atoms", held),
        ("initial moments", moments.any() and f"{moments.sum():g} in all"),
        ("velocities", has_velocities and _temperature(atoms)),
    ]
    data = {
        "formula": formula,
        "natoms": len(atoms),
        "volume_A3": atoms.get_volume(),
        "min_distance_A": distance,
        "cell_A": atoms.cell.array,
        "fixed_atoms": held,
        "has_velocities": has_velocities,
    }
    return Section(rows(f"Structure from {path}", (row for row in lines if row[1])).lstrip(), data)


def _temperature(atoms: Atoms) -> str:
    """The temperature as md counts it: without the drift and the fixed coordinates."""
    system = system_of(atoms, moving=False)
    freedom = Freedom.of(system["cell"], system["fixed"], system["fixed_scaled"])
    if not freedom.degrees:
        return "given, but nothing can move"
    masses = system["masses"] * DALTON
    velocities = freedom.without_drift(system["input_velocities"] * ANGSTROM_PER_FS, masses)
    return f"{temperature_of(kinetic_energy(velocities, masses), freedom.degrees):.1f} K"


def _sizes(settings: Settings, sizes: Sizes, *, dynamics: bool) -> Section:
    from daskisdf.functionals import functional_for
    from daskisdf.functionals.dispersion import dispersion_definition

    ecut, shifted = settings.ecut, ", shifted" * any(settings.kpts_shift)
    mesh = f"{sizes.kpoints} of a {dimensions(settings.kpts)} mesh{shifted}"
    width, group = settings.smearing_width, None if dynamics else sizes.space_group
    q_mesh = settings.qpts if functional_for(settings).is_hybrid else None
    lines = [
        ("functional", sizes.functional),
        ("dispersion", dispersion_definition(settings)),
        *((f"pseudopotential {symbol}", name) for symbol, name in sizes.pseudopotentials.items()),
        ("cutoff", f"{ecut:g} Ha = {2 * ecut:g} Ry = {ecut * HARTREE:.1f} eV"),
        ("plane waves", sizes.plane_waves),
        ("density grid", dimensions(sizes.grid) + " (automatic)" * (settings.grid is None)),
        ("boundary", settings.open_axes and settings.boundary),
        ("electrons", f"{sizes.electrons:g}"),
        ("bands", f"{sizes.bands}" + " per spin" * (sizes.spins == 2)),
        ("smearing", width and f"{settings.smearing}, {width:g} Ha"),
        ("space group", group and f"{group}, {_use_of_symmetry(sizes)}"),
        ("k-points", "Gamma" if settings.kpts == (1, 1, 1) and not shifted else mesh),
        ("q-mesh of exchange", q_mesh and dimensions(q_mesh)),
        ("orbitals", "real" if sizes.real_orbitals else "complex"),
        ("memory", f"about {sizes.memory_bytes / 1e9:.2f} GB"),
    ]
    data = {name: getattr(sizes, name) for name in _SIZES} | {"settings": settings.as_input()}
    data |= {"space_group": group, "irreducible_kpoints": sizes.kpoints}
    return Section(rows("Calculation", (row for row in lines if row[1])), data)


def _use_of_symmetry(sizes: Sizes) -> str:
    count = len(sizes.mesh.symmetry)
    return f"{count} operations used" if count > 1 else "not used"


def _job(kind: str, parameters: JobParameters) -> Section:
    values = parameters.as_input()
    shown = [
        (name.replace("_", " "), parameters.text(name))
        for name, value in values.items()
        if value is not None and name != "overwrite"
    ]
    return Section(rows(f"Job: {kind}", shown) if shown else "", {"command": kind, "job": values})
