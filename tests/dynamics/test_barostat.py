import numpy as np
import pytest
from classical import crystal, periodic_morse

from daskisdf.dynamics.barostat import Barostat, pressure_of
from daskisdf.dynamics.constraints import Freedom
from daskisdf.dynamics.integrator import Integrator
from daskisdf.dynamics.thermostats import Isolated, NoseHooverChain, StochasticRescaling
from daskisdf.dynamics.velocities import kinetic_energy, maxwell_boltzmann
from daskisdf.units import BOHR, DALTON, FEMTOSECOND, GPA, KELVIN

KT = 600 * KELVIN
MASSES = np.array([28.0, 28.0, 12.0, 40.0]) * DALTON
CELL, POSITIONS = crystal().cell.array / BOHR, crystal().positions / BOHR


def integrator_of(timestep, pressure, time, thermostat="csvr", mts=1, held=(), kt=KT, **barostat):
    """Times are in fs."""
    fixed = np.zeros((4, 3), dtype=bool)
    fixed[list(held)] = True
    freedom = Freedom.of(CELL, fixed, 0 * fixed)
    degrees, tau = freedom.degrees, 10 * timestep * FEMTOSECOND
    bath = {
        "none": Isolated(),
        "chain": NoseHooverChain(kt, degrees, degrees * kt * tau**2, 3, longest_substep=0.1),
        "csvr": StochasticRescaling(kt, degrees, tau, seed=1),
    }[thermostat]
    piston = Barostat(pressure, kt, degrees, time * FEMTOSECOND, seed=1, **barostat)
    return Integrator(MASSES, freedom, bath, timestep * FEMTOSECOND, mts, piston)


def phases(integrator, steps, full=periodic_morse, fast=None):
    """Each outer step, with its potential energy and its stress."""

    def at(positions, cell):
        outer = full(positions, cell)
        inner = fast(positions, cell) if fast else outer
        return outer[0], (inner[1], outer[1]), (inner[2], outer[2])

    temperature = integrator.barostat.thermal_energy / KELVIN
    velocities = maxwell_boltzmann(MASSES, integrator.freedom, temperature, seed=0)
    energy, forces, stresses = at(POSITIONS, CELL)
    phase = integrator.start(POSITIONS, velocities, *forces, CELL, stresses)
    for _ in range(steps):
        phase = integrator.move(phase)
        energy, forces, stresses = at(phase.positions, phase.piston.cell)
        if integrator.is_outer(phase.step):
            phase = integrator.settle(phase, *forces, stresses)
            yield phase, energy, stresses[1]
        else:
            phase = integrator.settle(phase, forces[0], None, (stresses[0], None))


def weaker(positions, cell):
    return periodic_morse(positions, cell, 0.0135, 4.45)


@pytest.mark.parametrize(
    ("mts", "flexible", "held"), [(1, False, [0]), (3, True, []), (1, True, [1])]
)
def test_the_error_of_the_conserved_quantity_falls_with_the_square_of_the_step(mts, flexible, held):
    def error(timestep, steps):
        options = {"flexible": flexible, "friction": 0}
        integrator = integrator_of(timestep, 5 * GPA, 300, "none", mts, held, **options)
        energies = [
            energy + kinetic_energy(phase.velocities, MASSES) + integrator.added_energy(phase)
            for phase, energy, _ in phases(integrator, steps, fast=weaker if mts > 1 else None)
        ]
        return np.ptp(energies)

    coarse, fine = error(0.5, 60), error(0.25, 120)
    assert coarse < 0.01 * 6 * KT
    assert coarse / fine == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("flexible", [False, True])
def test_the_drift_of_a_cell_is_reversible(flexible):
    barostat = integrator_of(1, 5 * GPA, 100, flexible=flexible).barostat
    phase = list(phases(integrator_of(1, 5 * GPA, 100, flexible=flexible), 3))[-1][0]
    later = barostat.drift(phase.piston, phase.positions, phase.velocities, MASSES, 80.0)
    piston, positions, velocities = barostat.drift(*later, MASSES, -80.0)
    assert abs(later[0].cell - piston.cell).max() > 1e-3
    np.testing.assert_allclose(piston.cell, phase.piston.cell, atol=1e-13)
    np.testing.assert_allclose(piston.strain_rate, phase.piston.strain_rate, atol=1e-17)
    np.testing.assert_allclose(positions, phase.positions, atol=1e-13)
    np.testing.assert_allclose(velocities, phase.velocities, atol=1e-17)


def no_forces(positions, cell):
    return 0.0, 0 * positions, 0 * cell


@pytest.mark.slow
@pytest.mark.parametrize(("thermostat", "held"), [("chain", []), ("csvr", [0, 1])])
def test_the_volume_of_an_ideal_gas_has_its_gamma_distribution(thermostat, held):
    """Its density is V^(g/3) exp(-PV/kT). One atom more or less would change both by a quarter."""
    pressure = 4 * KT / np.linalg.det(CELL)
    integrator = integrator_of(10, pressure, 100, thermostat, held=held, friction=1)
    work = [pressure * each.piston.volume / KT for each, *_ in phases(integrator, 12000, no_forces)]
    shape = integrator.freedom.degrees / 3 + 1
    assert np.mean(work) == pytest.approx(shape, rel=0.05)
    assert np.var(work) == pytest.approx(shape, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("flexible", [False, True])
def test_a_solid_has_the_fluctuations_of_its_elastic_constants(flexible):
    """<dV^2> = kT V / B, and each angle has kT / (V C44). At 10 K the static constants hold."""

    def at(strain):
        stretch = np.eye(3) + strain
        return periodic_morse(POSITIONS @ stretch, CELL @ stretch)[2]

    pressure, volume, small = -at(0)[0, 0], np.linalg.det(CELL), 1e-5
    bulk = (at(small * np.eye(3)) - at(0))[0, 0] / (3 * small)
    shear = at(small * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]))[0, 1] / (2 * small)
    kt = 10 * KELVIN
    integrator = integrator_of(2, pressure, 2000, kt=kt, flexible=flexible, friction=200)
    volumes, angles, pressures = [], [], []
    for phase, _, stress in phases(integrator, 8000):
        piston = phase.piston
        volumes.append(piston.volume)
        angles.append(
            (piston.cell @ piston.cell.T)[[0, 0, 1], [1, 2, 2]] / piston.volume ** (2 / 3)
        )
        pressures.append(
            pressure_of(stress, kinetic_energy(phase.velocities, MASSES), piston.volume)
        )
    assert np.var(volumes) == pytest.approx(kt * volume / bulk, rel=0.12)
    assert np.var(angles) == pytest.approx(flexible * kt / (volume * shear), rel=0.12)
    assert np.mean(pressures) == pytest.approx(pressure, abs=0.1 * np.std(pressures))
