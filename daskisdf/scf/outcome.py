"""The energy, forces, stress and eigenvalues of a converged SCF."""

from dataclasses import replace

import numpy as np

from daskisdf.basis.boundary import Axes, periodic_part
from daskisdf.basis.wavefunctions import Wavefunctions
from daskisdf.exchange.exchange import Exchange
from daskisdf.hamiltonian.hamiltonian import Hamiltonian
from daskisdf.hamiltonian.terms.kinetic import pulay_stress
from daskisdf.scf.calculation import Calculation, Converged
from daskisdf.scf.occupations import band_edges, middle_of_gap
from daskisdf.scf.result import ExchangeReport, Result
from daskisdf.scf.vacuum import vacuum_levels

EMPTY_ENOUGH = 1e-3


def result_of(calculation: Calculation, converged: Converged) -> Result:
    setup, structure, state = calculation.setup, calculation.structure, converged.state
    basis, exchange, monitor = setup.basis, calculation.exchange, calculation.monitor
    report, energies = None, {}
    if exchange is not None:
        correction, details = exchange.finish()
        report = ExchangeReport(**details)
        energies[exchange.name] = converged.exchange_energy + correction
    psi, hamiltonian = converged.psi, converged.hamiltonian
    density = hamiltonian.potential.density
    energies = hamiltonian.energies(psi) | energies
    if setup.settings.smearing:
        energies["entropy"] = state.occupations.entropy
    free_energy, by_spin = float(sum(energies.values())), psi.electrons_by_spin
    forces = hamiltonian.forces(psi)
    if state.mixed:
        # What is left of the SCF error in the forces, if the atoms carried their densities along.
        missed = hamiltonian.potential.coefficients - state.hamiltonian.potential.coefficients
        forces += setup.free_atoms.forces(structure, by_spin @ missed / by_spin.sum())
    mesh, symmetry = basis.mesh.halved, basis.mesh.symmetry
    sources = basis.mesh.images(mesh.kpoints).sources
    eigenvalues, occupations = (
        each[:, : psi.bands].reshape(basis.spins, -1, psi.bands)[:, sources]
        for each in (psi.eigenvalues, psi.occupations)
    )
    levels = state.occupations.fermi_levels
    absolute_magnetization, moments = density.moments(structure, setup.free_atoms)
    return Result(
        free_energy=free_energy,
        zero_smearing_energy=setup.sizes.scheme.zero_width_energy(
            free_energy, state.occupations.entropy
        ),
        energy_terms={name: float(energy) for name, energy in energies.items()},
        forces=symmetry.of_atoms(structure, forces),
        eigenvalues=eigenvalues,
        occupations=occupations * 2 / basis.spins,
        fermi_level=levels[0]
        if len(levels) == 1
        else _shared_level(eigenvalues, occupations, levels),
        fermi_levels=levels if len(levels) == 2 else None,
        magnetization=float(by_spin[0] - by_spin[-1]),
        absolute_magnetization=absolute_magnetization,
        atomic_moments=symmetry.of_atoms(structure, moments),
        kpoints=mesh.kpoints,
        kpoint_weights=mesh.weights,
        space_group=setup.sizes.space_group,
        irreducible_kpoints=setup.sizes.kpoints,
        density=(on_grid := density.on_grid()),
        vacuum_levels=vacuum_levels(structure, setup.charges, on_grid, setup.settings),
        functional=setup.functional.definition,
        real_orbitals=setup.sizes.real_orbitals,
        exchange=report,
        error=converged.error / len(structure),
        iterations=len(monitor.stages),
        semilocal_iterations=monitor.stages.count("semilocal"),
        exchange_builds=monitor.builds,
        seconds=monitor.timer.seconds,
    )


def with_stress(
    result: Result,
    hamiltonian: Hamiltonian,
    psi: Wavefunctions,
    exchange: Exchange | None,
    open_axes: Axes,
) -> Result:
    """`result` with the stress of its orbitals `psi`, whose potential `hamiltonian` has."""
    if len(open_axes) == 3:
        return replace(result, stress=np.zeros((3, 3)))
    stress = hamiltonian.stress(psi) + (exchange.stress(psi) if exchange else 0)
    stress = psi.basis.mesh.symmetry.of_tensor(psi.basis.density.cell, stress)
    stress = periodic_part(stress, psi.basis.density.cell, open_axes)
    return replace(result, stress=stress, pulay_stress=pulay_stress(psi))


def _shared_level(
    eigenvalues: np.ndarray, occupations: np.ndarray, levels: tuple[float, ...]
) -> float:
    """One Fermi level for spins that have one each: in the gap of both, or else the higher."""
    top, bottom = band_edges(eigenvalues, occupations > 0.5)
    whole = abs(occupations - occupations.round()).max() < EMPTY_ENOUGH
    return middle_of_gap(eigenvalues, occupations > 0.5) if whole and top < bottom else max(levels)
