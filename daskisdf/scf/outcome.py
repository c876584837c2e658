"""The energy, forces and levels of a converged SCF, in double precision."""

import logging
from collections.abc import Mapping

import numpy as np

from daskisdf.basis import fourier
from daskisdf.basis.state import density_of
from daskisdf.exchange.term import Exchange
from daskisdf.parallel.kernels import is_single
from daskisdf.scf.loop import Converged, in_double_precision
from daskisdf.scf.model import Model, Terms
from daskisdf.scf.result import ExchangeReport, Result
from daskisdf.structure import Structure

logger = logging.getLogger(__name__)

_EMPTY_ENOUGH = 1e-3


def result_of(
    model: Model,
    structure: Structure,
    terms: Terms,
    exchange: Exchange | None,
    converged: Converged,
    stages: list[str],
    seconds: Mapping[str, float],
) -> Result:
    basis, state = model.basis, converged.iteration
    report, exact = None, {}
    if exchange is not None:
        correction, details = exchange.finish()
        report, exact = (
            ExchangeReport(**details),
            {exchange.name: converged.exchange_energy + correction},
        )
    channels = state.channels
    if is_single(channels[0].orbitals.dtype):
        channels = in_double_precision(channels)
    density = density_of(basis, channels)
    energies, potential = terms.energies_and_potential(density)
    energies |= {term.name: term.energy(channels) for term in terms.of_orbitals} | exact
    if model.settings.smearing:
        energies["entropy"] = state.filled.entropy_term
    free_energy = float(sum(energies.values()))
    shape = (basis.spins, len(basis.mesh.kpoints), -1)
    by_spin = np.reshape([channel.electrons for channel in channels], shape).sum(axis=(1, 2))
    # What is left of the SCF error in the forces, if the atoms carried their densities along.
    unconverged = model.atomic_densities.forces(
        structure, by_spin @ (potential - state.potential) / by_spin.sum()
    )
    forces = terms.forces(channels, density) + unconverged
    return Result(
        free_energy=free_energy,
        zero_smearing_energy=model.sizes.filling.zero_width_energy(
            free_energy, state.filled.entropy_term
        ),
        energy_terms={name: float(energy) for name, energy in energies.items()},
        forces=forces,
        eigenvalues=np.reshape([each.levels for each in channels], shape)[..., : model.sizes.bands],
        occupations=state.filled.occupations.reshape(shape)[..., : model.sizes.bands]
        * 2
        / basis.spins,
        fermi_level=state.filled.fermi_level,
        magnetization=float(by_spin[0] - by_spin[-1]),
        kpoints=basis.mesh.kpoints,
        kpoint_weights=basis.mesh.weights,
        density=fourier.to_grid(density, basis.density).reshape(-1, *basis.density.shape),
        functional=model.functional.definition,
        real_orbitals=model.sizes.real_orbitals,
        exchange=report,
        error=converged.error / len(structure),
        iterations=len(stages),
        semilocal_iterations=stages.count("semilocal"),
        exchange_builds=converged.builds,
        seconds=seconds,
    )


def warn_of_filling(result: Result, smeared: bool) -> bool:
    """Warn, and return True, if the bands were too few or the lowest are not the filled ones."""
    occupations = result.occupations * len(result.occupations) / 2
    if smeared:
        if (top := abs(occupations[..., -1]).max()) > _EMPTY_ENOUGH:
            logger.warning("The highest band has an occupation of %.2g. Raise bands.", top)
        return bool(top > _EMPTY_ENOUGH)
    for filled, levels in zip(occupations > 0, result.eigenvalues, strict=True):
        if levels[filled].max(initial=-np.inf) > levels[~filled].min(initial=np.inf) + 1e-5:
            logger.warning("An empty level lies below an occupied one. A metal needs smearing.")
            return True
    return False
