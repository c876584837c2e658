import numpy as np
import pytest
from classical import cluster, morse

from daskisdf.dynamics.constraints import Freedom
from daskisdf.dynamics.integrator import Integrator
from daskisdf.dynamics.thermostats import Isolated, NoseHooverChain, StochasticRescaling
from daskisdf.dynamics.velocities import kinetic_energy, maxwell_boltzmann, temperature_of
from daskisdf.units import BOHR, DALTON, FEMTOSECOND, KELVIN

KT = 600 * KELVIN
MASSES = cluster().get_masses() * DALTON
POSITIONS = cluster().positions / BOHR
NOTHING = np.zeros((5, 3), dtype=bool)
FREE = Freedom.of(np.eye(3), NOTHING, NOTHING)


def thermostats(degrees, time=30 * FEMTOSECOND):
    mass = degrees * KT * time**2
    return {
        "nve": Isolated(),
        "nose-hoover": NoseHooverChain(KT, degrees, mass, 1),
        "chain": NoseHooverChain(KT, degrees, mass, 3),
        "csvr": StochasticRescaling(KT, degrees, time, seed=1),
    }


def phases(integrator, steps, full=morse, fast=None, positions=POSITIONS, velocities=None):
    def forces(where):
        return (fast or full)(where)[1], full(where)[1]

    if velocities is None:
        velocities = maxwell_boltzmann(integrator.masses, integrator.freedom, 600, seed=0)
    phase = integrator.start(positions, velocities, *forces(positions))
    yield phase
    for _ in range(steps):
        phase = integrator.move(phase)
        inner, outer = forces(phase.positions)
        phase = integrator.settle(phase, inner, outer if integrator.is_outer(phase.step) else None)
        yield phase


def shallow(positions):
    return morse(positions, 0.027)


@pytest.mark.parametrize("mts", [1, 3])
@pytest.mark.parametrize("name", thermostats(12))
def test_the_error_of_the_conserved_quantity_falls_with_the_square_of_the_step(name, mts):
    def error(timestep, steps):
        thermostat = thermostats(12)[name]
        integrator = Integrator(MASSES, FREE, thermostat, timestep * FEMTOSECOND, mts)
        energies = [
            morse(p.positions)[0] + kinetic_energy(p.velocities, MASSES) + thermostat.energy(p.bath)
            for p in phases(integrator, steps, fast=shallow if mts > 1 else None)
            if integrator.is_outer(p.step)
        ]
        return np.ptp(energies)

    coarse, fine = error(1, 150), error(0.25, 600)
    assert coarse < 0.01 * 6 * KT
    # Rescaling draws other noise at another step, and so takes another path.
    assert coarse / fine > (5 if name == "csvr" else 14)


def test_multiple_time_steps_follow_the_full_force_and_not_the_cheap_one():
    def end(mts, **forces):
        return list(phases(Integrator(MASSES, FREE, Isolated(), 20.0, mts), 200, **forces))[-1]

    exact = end(1).positions
    assert np.abs(end(4, fast=shallow).positions - exact).max() < 2e-3
    assert np.abs(end(1, full=shallow).positions - exact).max() > 2e-2


def test_velocities_between_outer_steps_show_no_sawtooth():
    pull = np.array([[1e-3, 0, 0], [-1e-3, 0, 0], *[[0, 0, 0]] * 3])
    integrator = Integrator(MASSES, FREE, Isolated(), 20.0, mts=4)
    forces = {"full": lambda _: (0, pull), "fast": lambda _: (0, 0 * pull)}
    for phase in phases(integrator, 9, **forces, velocities=0 * pull):
        expected = pull / MASSES[:, None] * 20.0 * phase.step
        np.testing.assert_allclose(integrator.observed_velocities(phase), expected, atol=1e-18)


@pytest.mark.parametrize("length", [1, 3])
def test_a_nose_hoover_step_is_reversible(length):
    chain = NoseHooverChain(KT, 12, 85000, length)
    bath = np.array([np.linspace(0.1, 0.2, length), np.linspace(1e-4, -2e-4, length)])
    later, scale = chain.act(bath, 9 * KT, 40.0, 0)
    back, undo = chain.act(later, 9 * KT * scale**2, -40.0, 0)
    np.testing.assert_allclose(back, bath, rtol=1e-12)
    assert scale * undo == pytest.approx(1, abs=1e-14)


def test_the_nose_hoover_mass_is_that_of_hoovers_equation():
    bath, _ = NoseHooverChain(KT, 12, 85000, 1).act(np.zeros((2, 1)), 9 * KT, 0.01, 0)
    assert 85000 * bath[1, 0] / 0.01 == pytest.approx(2 * 9 * KT - 12 * KT)


def test_rescaling_alone_samples_the_canonical_kinetic_energy():
    thermostat, kinetic, samples = StochasticRescaling(KT, 3, 1.0, seed=0), KT, []
    for turn in range(20000):
        kinetic *= thermostat.act(np.zeros(1), kinetic, 1.0, turn)[1] ** 2
        samples.append(kinetic / KT)
    assert np.mean(samples) == pytest.approx(1.5, rel=0.03)
    assert np.var(samples) == pytest.approx(1.5, rel=0.08)


def quartic_ring(positions):
    """Bonds so anharmonic that the motion is chaotic, which a single Nose-Hoover needs."""
    bonds = positions - positions[[1, 2, 3, 4, 0]]
    squares = (bonds**2).sum(axis=1)
    pulls = 0.2 * squares[:, None] * bonds + 0.4 * bonds**3
    return None, pulls[[4, 0, 1, 2, 3]] - pulls


@pytest.mark.slow
@pytest.mark.parametrize(("name", "time"), [("nose-hoover", 8), ("chain", 25), ("csvr", 25)])
def test_thermostats_give_the_canonical_mean_and_variance_of_the_kinetic_energy(name, time):
    """A single Nose-Hoover that is slower than the bonds rings for longer than this run."""
    thermostat = thermostats(12, time=time * FEMTOSECOND)[name]
    integrator = Integrator(MASSES, FREE, thermostat, 3 * FEMTOSECOND)
    run = phases(integrator, 25000, full=quartic_ring, positions=np.zeros((5, 3)))
    kinetic = np.array([kinetic_energy(phase.velocities, MASSES) for phase in run])[500:] / KT
    assert kinetic.mean() == pytest.approx(12 / 2, rel=0.04)
    # At constant energy the variance is about a third of this.
    assert kinetic.var() == pytest.approx(12 / 2, rel=0.12)


def test_random_velocities_have_the_temperature_no_drift_and_equipartition():
    masses = np.repeat([1.0, 200.0], 3000) * DALTON
    freedom = Freedom.of(np.eye(3), *np.zeros((2, 6000, 3), dtype=bool))
    velocities = maxwell_boltzmann(masses, freedom, 300, seed=4)
    assert temperature_of(kinetic_energy(velocities, masses), 17997) == pytest.approx(300)
    assert np.abs(masses @ velocities).max() < 1e-9
    light = kinetic_energy(velocities[:3000], masses[:3000])
    assert temperature_of(light, 9000) == pytest.approx(300, rel=0.04)
    assert (maxwell_boltzmann(masses, freedom, 300, seed=4) == velocities).all()
    assert (maxwell_boltzmann(masses, freedom, 300, seed=5) != velocities).all()


@pytest.mark.parametrize("mask", [(0, 0, 0), (1, 1, 1), (0, 0, 1), (0, 1, 1)])
def test_holding_one_atom_only_trades_a_translation_for_each_coordinate(mask):
    held, skew = NOTHING.copy(), np.array([[1, 0, 0], [0.5, 1, 0], [0.3, 0.2, 1]])
    held[2] = mask
    assert Freedom.of(skew, held, NOTHING).degrees == 12
    assert Freedom.of(skew, NOTHING, held).degrees == 12
    held[3] = mask
    assert Freedom.of(skew, NOTHING, held).degrees == 12 - sum(mask)


def test_taking_off_the_net_force_of_a_grid_does_no_work_on_unequal_masses():
    def on_a_grid(positions):
        energy, forces = morse(positions)
        return energy + 1e-3 * np.cos(5 * positions).sum(), forces + 5e-3 * np.sin(5 * positions)

    masses = MASSES * [1, 1, 0.05, 1, 0.1]
    integrator = Integrator(masses, FREE, Isolated(), 0.02 * FEMTOSECOND)
    energies = [
        on_a_grid(phase.positions)[0] + kinetic_energy(phase.velocities, masses)
        for phase in phases(integrator, 500, on_a_grid)
    ]
    assert np.ptp(energies) < 1e-6
