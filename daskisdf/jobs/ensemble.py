"""From the parameters of a run to its integrator and its first velocities."""

import logging

import numpy as np

from daskisdf.dynamics.barostat import Barostat
from daskisdf.dynamics.integrator import Integrator
from daskisdf.dynamics.thermostats import Isolated, NoseHooverChain, StochasticRescaling, Thermostat
from daskisdf.dynamics.velocities import kinetic_energy, maxwell_boltzmann, temperature_of
from daskisdf.errors import InputError
from daskisdf.functionals import functional_for
from daskisdf.jobs.job import ANGSTROM_PER_FS, Job
from daskisdf.jobs.options import OPTIONS
from daskisdf.jobs.parameters import MdParameters
from daskisdf.units import DALTON, FEMTOSECOND, KELVIN

logger = logging.getLogger(__name__)


def integrator_for(job: Job, parameters: MdParameters) -> Integrator:
    """Also refuses what the parameters alone do not show to be wrong."""
    freedom = job.freedom
    if freedom.degrees == 0:
        raise InputError(
            "Nothing can move: all atoms are fixed, or there is only one. "
            "Free some atoms, or use a larger cell."
        )
    if parameters.mts > 1 and not functional_for(job.settings).is_hybrid:
        raise InputError("mts saves time only with exact exchange. Leave it out, or use a hybrid.")
    if parameters.velocities == "file" and not job.system["input_velocities"].any():
        raise InputError('The structure has no velocities. Give a temperature and "random" ones.')
    thermostat = _thermostat(parameters, freedom.degrees, job.settings.seed)
    masses = job.system["masses"] * DALTON
    barostat = _barostat(job, parameters) if parameters.ensemble == "npt" else None
    return Integrator(masses, freedom, thermostat, parameters.timestep, parameters.mts, barostat)


def first_velocities(job: Job, parameters: MdParameters, integrator: Integrator) -> np.ndarray:
    masses, freedom = integrator.masses, integrator.freedom
    given = job.system["input_velocities"] * ANGSTROM_PER_FS
    if parameters.velocities == "random" or not given.any():
        if parameters.temperature is None:
            logger.info("With neither a temperature nor velocities, the atoms start at rest.")
        return maxwell_boltzmann(masses, freedom, parameters.temperature or 0, job.settings.seed)

    velocities = freedom.without_drift(given, masses)
    kinetic = kinetic_energy(velocities, masses)
    if (removed := 1 - kinetic / kinetic_energy(given, masses)) > 0.01:
        logger.warning(
            "%.0f%% of the given kinetic energy was drift of the centre of mass or motion of "
            "fixed atoms, and is removed.",
            100 * removed,
        )
    unused = parameters.ensemble == "nve" and parameters.temperature is not None
    logger.log(
        logging.WARNING if unused else logging.INFO,
        "Starting from the structure's own velocities, at %.1f K.%s",
        temperature_of(kinetic, freedom.degrees),
        ' The temperature has no effect unless velocities = "random".' if unused else "",
    )
    return velocities


def _thermostat(parameters: MdParameters, degrees: int, seed: int) -> Thermostat:
    if parameters.ensemble == "nve":
        return Isolated()
    thermal_energy = (parameters.temperature or 0) * KELVIN
    time = parameters.thermostat_time or 0
    if parameters.thermostat == "csvr":
        return StochasticRescaling(thermal_energy, degrees, time, seed)
    mass = parameters.thermostat_mass or degrees * thermal_energy * time**2
    chain = NoseHooverChain(thermal_energy, degrees, mass, parameters.chain_length or 1)
    if chain.time_constant < parameters.timestep * (1 - 1e-9):
        raise InputError(
            f"The thermostat's time constant, {chain.time_constant / FEMTOSECOND:.3g} fs, is "
            "shorter than the time step. Raise "
            + ("thermostat_mass." if parameters.thermostat_mass else "thermostat_time.")
        )
    return chain


def _barostat(job: Job, parameters: MdParameters) -> Barostat:
    freedom, flexible = job.freedom, parameters.barostat == "flexible"
    if (boundary := job.settings.boundary) != "periodic":
        raise InputError(
            f'With boundary = "{boundary}" the cell holds vacuum, so its volume and its pressure '
            'mean nothing. Use ensemble = "nvt".'
        )
    if flexible and np.isin(np.einsum("aii->a", freedom.projectors).round(), (1, 2)).any():
        raise InputError(
            "A cell that changes its shape would move atoms along the directions in which they "
            'are held. Fix each atom wholly or not at all, or use barostat = "isotropic".'
        )
    time, least = parameters.barostat_time or 0, OPTIONS.barostat_steps * parameters.timestep
    if time < least * (1 - 1e-9):
        raise InputError(
            f"barostat_time = {time / FEMTOSECOND:g} fs is too short for this time step, since a "
            f"cell swings many times within it. Give at least {least / FEMTOSECOND:g} fs."
        )
    pressure, thermal_energy = parameters.pressure or 0.0, (parameters.temperature or 0) * KELVIN
    return Barostat(pressure, thermal_energy, freedom.degrees, time, job.settings.seed, flexible)
