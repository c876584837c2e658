import numpy as np
import pytest
from ase import Atoms, units
from synthetic_runs import run_of

from daskisdf import InputError
from daskisdf.analysis import infrared_spectrum

ATOMS = Atoms("HF", cell=[[10, 0, 0], [3, 9, 0], [0, 1, 8]])
CHARGE, MASS, KELVIN, WAVENUMBER = 0.4, 0.95, 250.0, 3900.0
KM_PER_MOL = 974.88  # the intensity of a mode with (dM/dQ)^2 = e^2/u


def oscillator(steps=2001):
    """A harmonic mode whose energy is kT, in frames 1 fs apart."""
    omega = 2 * np.pi * WAVENUMBER * 2.99792458e-5
    amplitude = np.sqrt(2 * units.kB * KELVIN / MASS) * units.fs / omega
    dipole = np.outer(CHARGE * amplitude * np.sin(omega * np.arange(steps)), [0.6, 0, 0.8])
    run = run_of(ATOMS, temperature=np.full(steps, KELVIN))
    return run.assign(dipole=(("step", "xyz"), dipole + 0.3))


@pytest.mark.parametrize("mts", [1, 3])
def test_a_harmonic_mode_has_its_quantum_intensity(mts):
    run = oscillator()
    result = infrared_spectrum(
        run.assign(dipole=run.dipole.where(run.step % mts == 0)), resolution=30
    )
    intensity = KM_PER_MOL * CHARGE**2 / MASS
    assert result.intensity.integrate("wavenumber") == pytest.approx(intensity, rel=1e-3)
    assert result.intensity.idxmax() == pytest.approx(WAVENUMBER, abs=8)
    per_cm3 = 1e24 / (units.mol * ATOMS.get_volume())
    area = result.absorption.integrate("wavenumber")
    assert area == pytest.approx(1e5 * intensity * per_cm3, rel=1e-3)


def test_the_branch_of_the_dipole_does_not_show_in_a_moving_cell():
    run = oscillator(200)
    cells = (1 + 0.01 * np.sin(run.step.values / 9))[:, None, None] * ATOMS.cell.array
    run = run.assign(cells=(("step", "vector", "xyz"), cells))
    other = run.assign(dipole=run.dipole + 3 * cells[:, 1])
    np.testing.assert_allclose(
        infrared_spectrum(other).intensity, infrared_spectrum(run).intensity, atol=1e-9
    )


def test_a_jump_of_the_dipole_is_reported():
    run = oscillator(100)
    assert "warning" not in infrared_spectrum(run).attrs
    run["dipole"][60:, 0] += 4
    assert "0.40 of its quantum at step 60" in infrared_spectrum(run).attrs["warning"]


def test_a_run_without_a_dipole_says_how_to_get_one():
    with pytest.raises(InputError, match="md --dipole"):
        infrared_spectrum(oscillator().drop_vars("dipole"))
