import dask.array as da
import numpy as np
import pytest
from ase import Atoms, units
from scipy.signal import lfilter
from synthetic_runs import run_of

from daskisdf import InputError
from daskisdf.analysis import energy_drift, frames, mean_square_displacement, power_spectrum

PERIOD_OF_1_PER_CM = 33356.41  # fs


def oscillators(steps, interval=1.0):
    """H at 3000 /cm with a mean kinetic energy of 0.03 eV, and O at 500 /cm with 0.06 eV."""
    atoms = Atoms("HO", cell=[5, 5, 5])
    masses = atoms.get_masses()[:, None]
    omega = 2 * np.pi * np.array([[3000], [500]]) / PERIOD_OF_1_PER_CM
    speed = np.sqrt(4 / 3 * np.array([[0.03], [0.06]]) / masses) * units.fs
    phase = omega * np.arange(steps)[:, None, None] * interval + np.array([0, 1, 2])
    return run_of(
        atoms,
        interval=interval,
        positions=speed / omega * np.sin(phase),
        velocities=speed * np.cos(phase),
        forces=-masses * speed * omega * np.sin(phase) / units.fs**2,
    )


@pytest.mark.parametrize(("steps", "interval"), [(1001, 1.0), (30_000, 0.5), (5000, 2.0)])
def test_oscillators_peak_at_their_wavenumber_with_their_energy(steps, interval):
    result = power_spectrum(oscillators(steps, interval))
    np.testing.assert_allclose(
        result.power.idxmax("wavenumber"), [3000, 500], atol=result.resolution / 8
    )
    np.testing.assert_allclose(result.power.integrate("wavenumber"), [0.03, 0.06], rtol=1e-4)
    assert result.resolution == pytest.approx(max(5, PERIOD_OF_1_PER_CM / steps / interval), 1e-3)
    assert "warning" not in result.attrs


def test_spectrum_uses_the_end_of_the_run():
    run = oscillators(1400)
    run["velocities"][:1000] = 0
    assert power_spectrum(run, resolution=33.4).total.integrate("wavenumber") > 0.003


def test_aliasing_is_reported(caplog):
    result = power_spectrum(oscillators(500, interval=10.0))
    assert "3000 /cm" in result.attrs["warning"]
    assert "Store frames more often" in caplog.text


@pytest.mark.parametrize("analyse", [power_spectrum, mean_square_displacement])
def test_a_last_frame_off_the_interval_is_left_out(analyse):
    run = oscillators(200)
    even = list(range(0, 199, 2))
    assert analyse(run.isel(step=[*even, 199])).equals(analyse(run.isel(step=even)))
    with pytest.raises(InputError, match="evenly spaced frames, but"):
        analyse(run.drop_sel(step=50))
    with pytest.raises(InputError, match="at least 8"):
        analyse(run.isel(step=slice(7)))
    with pytest.raises(InputError, match="daskisdf relax"):
        analyse(run.assign_attrs(kind="relax"))
    assert analyse(run.isel(step=slice(8))).sizes["element"] == 2


def walk(steps, atoms):
    """Steps of 2 fs with D = 1e-4 cm^2/s for H and a quarter of it for O."""
    sigma = np.sqrt(2 * 1e-3 * 2.0) * np.repeat([1, 0.5], atoms)[:, None]
    jumps = np.random.default_rng(0).normal(size=(steps, 2 * atoms, 3)) * sigma
    return run_of(
        Atoms(f"H{atoms}O{atoms}", cell=[9, 9, 9]),
        interval=2.0,
        positions=50 + jumps.cumsum(axis=0),
    )


@pytest.mark.parametrize("max_frames", [4096, 100])
def test_random_walk_gives_its_diffusion_coefficient(max_frames):
    result = mean_square_displacement(walk(1000, 200), max_frames=max_frames)
    assert (abs(result.diffusion - [1e-4, 2.5e-5]) < 3 * result.diffusion_error).all()
    assert (result.diffusion_error < 0.05 * result.diffusion).all()
    np.testing.assert_allclose(result.exponent, 1, atol=0.07)


def test_displacement_equals_the_plain_average():
    run = walk(41, 3)
    r = run.positions.values[:, :3]
    plain = [((r[lag:] - r[: 41 - lag]) ** 2).sum(axis=-1).mean() for lag in range(21)]
    np.testing.assert_allclose(mean_square_displacement(run).msd.sel(element="H"), plain)


def test_free_flight_beside_fixed_atoms():
    positions = np.zeros((50, 3, 3))
    positions[:, 0, 0] = 0.1 * np.arange(50)
    run = run_of(Atoms("H2O", cell=[9, 9, 9]), positions=positions)
    run["fixed"] = (("atom", "xyz"), [[False] * 3, [True] * 3, [True] * 3])
    result = mean_square_displacement(run, fit=(5, 20))
    np.testing.assert_allclose(result.msd, [(0.1 * result.lag) ** 2, 0 * result.lag], atol=1e-12)
    assert result.exponent[0] == pytest.approx(2)
    assert result.fit == (5, 20)
    with pytest.raises(InputError, match="fewer than two lags"):
        mean_square_displacement(run, fit=(100, 200))


def drifting(noise):
    """Eight atoms that gain 2e-5 Ha/atom/ps, at steps of 2 fs."""
    energy = (-4 + 2e-5 * 0.002 * np.arange(len(noise)) + noise) * 8 * units.Hartree
    return run_of(Atoms("Si8"), interval=2.0, conserved_energy=energy)


def test_slope_skips_frames_without_energy_and_takes_uneven_times():
    gaps = np.where(np.arange(100) % 3 == 0, 0, np.nan)
    result = energy_drift(drifting(gaps).isel(step=[*range(2, 97, 2), 99]))
    assert result.slope == pytest.approx(2e-5, rel=1e-7)
    assert result.slope_error < 1e-12
    assert result.slope.units == "Ha/atom/ps"
    with pytest.raises(InputError, match="has 2"):
        energy_drift(drifting(gaps[:5]))


@pytest.mark.parametrize("memory", [0, 0.9])
def test_error_of_the_slope_is_its_scatter(memory):
    noises = lfilter([1e-6], [1, -memory], np.random.default_rng(0).normal(size=(120, 2000)))
    results = [energy_drift(drifting(noise)) for noise in noises]
    scatter = np.std([result.slope for result in results])
    assert np.mean([result.slope_error for result in results]) == pytest.approx(scatter, rel=0.2)


@pytest.mark.parametrize("analyse", [power_spectrum, mean_square_displacement])
def test_a_long_run_is_never_read_whole(analyse, monkeypatch):
    reads = []

    def recording(array):
        reads.append(len(array))
        return frames.finite_values(array)

    monkeypatch.setattr(f"{analyse.__module__}.finite_values", recording)
    noise = da.random.default_rng(0).normal(size=(100_000, 2, 3), chunks=(5000, 2, 3))
    analyse(run_of(Atoms("H2", cell=[9, 9, 9]), positions=noise, velocities=noise))
    assert 0 < max(reads) < 7000
