import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskisdf.errors import InputError
from daskisdf.functionals import Part, evaluate, functional_for
from daskisdf.functionals.wpbeh import SIGMA_UNIT
from daskisdf.settings import Settings

SEMILOCAL = ["HSE06", "PBE0", "PBE", "LDA", "HSEsol", "B3LYP"]


def functional(xc, **settings):
    return functional_for(Settings.parse({"xc": xc, "ecut": "5 Ha", **settings}))


def sample(spins=1, densities=(1e-2, 10), gradients=(0.01, 5), points=400):
    """Densities and their gradient vectors, log-uniform in density and reduced gradient."""
    random = np.random.default_rng(0)
    density = np.exp(random.uniform(*np.log(densities), points)) * random.uniform(
        0.2, 1, (spins, points)
    )
    s = np.exp(random.uniform(*np.log(gradients), (spins, points)))
    direction = random.normal(size=(3, spins, points))
    length = np.sqrt(SIGMA_UNIT) * density ** (4 / 3) * s
    return density, (direction / np.linalg.norm(direction, axis=0) * length).swapaxes(0, 1)


def sigma_of(gradient):
    pairs = [(0, 0), (0, 1), (1, 1)][: 2 * len(gradient) - 1]
    return np.array([(gradient[i] * gradient[j]).sum(axis=0) for i, j in pairs])


def test_fraction_and_omega_reach_the_semilocal_part():
    hse = functional("HSE06", exact_fraction=0.4, omega=0.2)
    assert (hse.exact_fraction, hse.omega) == (0.4, 0.2)
    assert hse.parts == (Part(101), Part(524, -0.4, 0.2), Part(130))
    assert "- 0.4 x short-range wPBEh" in hse.definition
    assert "omega = 0.2/bohr" in hse.definition
    assert functional("PBE0", exact_fraction=0.4).parts == (Part(101, 0.6), Part(130))
    assert pickle.loads(pickle.dumps(hse)) == hse


def test_limits_of_the_hybrids_are_the_simpler_functionals():
    assert functional("HSE06", exact_fraction=0).parts == functional("PBE").parts
    assert functional("HSE06", omega=0).parts == functional("PBE0").parts
    assert functional("HF").semilocal().parts == functional("PBE").parts
    assert functional("LDA").semilocal() == functional("LDA")


@pytest.mark.parametrize(
    ("xc", "settings", "remedy"),
    [
        ("PBE", {"exact_fraction": 0.25}, "PBE0"),
        ("HF", {"exact_fraction": 0.5}, "PBE0"),
        ("PBE0", {"omega": 0.11}, "HSE06"),
        ("LDA", {"dispersion": "D2"}, "dispersion_scale"),
    ],
)
def test_a_parameter_that_would_be_ignored_or_guessed_is_refused(xc, settings, remedy):
    with pytest.raises(InputError, match=remedy):
        functional(xc, **settings)


def test_d2_scale_is_the_users_or_the_functionals():
    assert [functional(xc).d2_scale for xc in SEMILOCAL[:3]] == [0.6, 0.6, 0.75]
    assert functional("LDA", dispersion="D2", dispersion_scale=0.5).d2_scale == 0.5


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize(
    ("xc", "settings", "code", "gradients"),
    [
        ("PBE", {}, "101,130+12-13", (0.01, 5)),
        # Above s = 1 libxc and pw.x limit the gradient in wPBEh differently.
        ("HSE06", {"exact_fraction": 0.4, "omega": 0.2}, "101-0.4*524,130+12-13", (0.01, 0.99)),
    ],
)
def test_values_are_those_pyscf_gets_from_libxc(xc, settings, code, gradients, spins):
    from pyscf.dft.libxc import eval_xc

    density, gradient = sample(spins, gradients=gradients)
    rho = np.concatenate([density[:, None], gradient], axis=1).squeeze()
    exc, (vrho, vsigma, *_), *_ = eval_xc(code, rho, spins - 1, omega=settings.get("omega"))
    ours = evaluate(functional(xc, **settings).parts, density, sigma_of(gradient))
    assert_allclose(ours[0], exc * density.sum(axis=0), rtol=1e-9)
    assert_allclose(ours[1].squeeze(), vrho.T, rtol=1e-8)
    assert_allclose(ours[2].squeeze(), vsigma.T, rtol=1e-5)


def test_lda_is_slater_with_perdew_zunger():
    rs = 2.0
    density = np.array([[3 / (4 * np.pi * rs**3)]])
    energy, _, vsigma = evaluate(functional("LDA").parts, density, None)
    per_electron = -0.458165293 / rs - 0.1423 / (1 + 1.0529 * np.sqrt(rs) + 0.3334 * rs)
    assert energy[0] == pytest.approx(density[0, 0] * per_electron, rel=1e-8)
    assert vsigma is None


@pytest.mark.parametrize("tabulated", [False, True])
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("xc", SEMILOCAL)
def test_potentials_are_the_derivatives_of_the_energy_down_to_vacuum(xc, spins, tabulated):
    parts = functional(xc).parts
    # With spin, the fade of correlation in the vacuum is not differentiated.
    lowest = 1e-7 if spins == 1 else 2e-3
    if xc == "B3LYP":  # nor ever that of Becke's exchange, which a gradient below 1.5e-5 starts
        lowest = 2e-2
    density, gradient = sample(spins, densities=(lowest, 10), gradients=(0.01, 50))
    sigma = sigma_of(gradient)
    energy, vrho, vsigma = evaluate(parts, density, sigma, tabulated=tabulated)
    variables = np.vstack([density, sigma])
    for row, derivative in enumerate(np.vstack([vrho, vsigma])):
        step = np.zeros_like(variables)
        step[row] = 1e-4 * variables[row]
        above, below = (
            evaluate(parts, *np.split(moved, [spins]), tabulated=tabulated)[0]
            for moved in (variables + step, variables - step)
        )
        assert_allclose(
            (above - below) / 2e-4 / energy, derivative * variables[row] / energy, atol=1e-6
        )


@pytest.mark.parametrize("xc", SEMILOCAL[:3])
def test_the_table_agrees_with_libxc_inside_and_beyond_its_range(xc):
    density, gradient = sample(densities=(1e-11, 1e4), gradients=(1e-4, 1e4), points=20_000)
    arguments = functional(xc).parts, density, sigma_of(gradient)
    exact, tabulated = evaluate(*arguments), evaluate(*arguments, tabulated=True)
    assert_allclose(tabulated[0], exact[0], rtol=1e-7)
    assert_allclose(tabulated[1], exact[1], rtol=1e-5)
    assert np.abs((tabulated[2] - exact[2]) * np.sqrt(arguments[2])).max() < 1e-7


@pytest.mark.parametrize("xc", ["HSEsol", "BLYP"])
def test_the_table_holds_the_other_functionals_at_the_gradients_of_matter(xc):
    density, gradient = sample(densities=(1e-5, 10), gradients=(1e-3, 3), points=2000)
    arguments = functional(xc).parts, density, sigma_of(gradient)
    exact, tabulated = evaluate(*arguments), evaluate(*arguments, tabulated=True)
    assert_allclose(tabulated[0], exact[0], rtol=2e-7)
    assert_allclose(tabulated[1], exact[1], atol=1e-6)


@pytest.mark.parametrize(("density", "gradient"), [(6e-7, 1e-4), (1e-5, 6e-6)])
def test_below_either_threshold_of_pw_x_there_is_no_gradient_correction(density, gradient):
    point = np.array([[density]]), np.array([[gradient**2]])
    energy, _, vsigma = evaluate((Part(101),), *point)
    assert energy == pytest.approx(evaluate((Part(1),), *point)[0], rel=1e-12, abs=0)
    assert not vsigma.any()


def test_screened_exchange_has_no_jump_in_the_gradient():
    s = np.linspace(0.5, 20, 20_000)[None]
    energy = evaluate((Part(524, 1, 0.11),), np.ones_like(s), SIGMA_UNIT * s**2)[0]
    assert np.abs(np.diff(energy, 3)).max() < 1e-8


@pytest.mark.parametrize("tabulated", [False, True])
@pytest.mark.parametrize("xc", [*SEMILOCAL[:-1], "HF"])  # B3LYP's potential has no bound
def test_vacuum_and_an_empty_spin_are_harmless(xc, tabulated):
    parts = functional(xc).parts
    density = np.array([[-1e-3, 0, 1e-300, 1e-12, 1e-9, 1e-6, 0.1]])
    sigma, zero = np.full_like(density, 1e-4), np.zeros_like(density)
    for arguments in (
        (density, sigma),
        (np.vstack([density, zero]), np.vstack([sigma, zero, zero])),
        (np.vstack([-1e-3 * density, density]), np.vstack([zero, zero, sigma])),
    ):
        energy, vrho, vsigma = evaluate(parts, *arguments, tabulated=tabulated)
        assert np.isfinite(vsigma).all()
        assert np.abs(vrho).max() < 2
        assert not energy[1:4].any()
        assert not vrho[:, 1:4].any()
        assert energy[0] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("xc", SEMILOCAL)
def test_equal_spins_are_no_spin_away_from_vacuum(xc):
    parts = functional(xc).parts
    density, gradient = sample()
    sigma = sigma_of(gradient)
    plain = evaluate(parts, density, sigma)
    polarized = evaluate(parts, np.tile(density / 2, (2, 1)), np.tile(sigma / 4, (3, 1)))
    assert_allclose(polarized[0], plain[0], rtol=1e-9)
    assert_allclose(polarized[1], np.tile(plain[1], (2, 1)), rtol=1e-9)


@pytest.mark.parametrize("tabulated", [False, True])
def test_a_density_that_is_not_a_number_does_not_pass_for_vacuum(tabulated):
    density = np.array([[np.nan, 0.0]])
    energy = evaluate(functional("PBE").parts, density, density, tabulated=tabulated)[0]
    assert np.isnan(energy[0])


def test_threads_with_different_omegas_do_not_disturb_each_other():
    density, gradient = sample(points=3000)

    def energy(omega):
        return evaluate((Part(524, 1, omega),), density, sigma_of(gradient))[0]

    omegas = [0.1, 0.2, 0.3, 0.4]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(energy, omegas)), list(map(energy, omegas)))


def test_libxc_and_the_tables_are_reached_without_slow_imports():
    script = """
import sys
from daskisdf.pseudo import parse
from daskisdf.pseudo.atom import solve_atom
from daskisdf.pseudo.tables import table_entry
solve_atom(parse("Si", table_entry("Si", "gth-pbe")))
assert not {"pyscf", "scipy.interpolate", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
