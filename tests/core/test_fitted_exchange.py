"""ISDF at ranks where the fit has an error: what it reports must be true."""

from functools import cache

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_cells import settings, solve
from validation import Case

from daskisdf.exchange.exchange import Exchange
from daskisdf.functionals import functional_for
from daskisdf.io.atoms import structure_of
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.progress import Timer
from daskisdf.scf.born_oppenheimer import BornOppenheimer

# With its 32 bands, a local fit uses only some of the points.
_ATOMS = Case("si8-hse06").atoms * (2, 1, 1)
_ATOMS.rattle(0.03, seed=0)
SILICON = structure_of(_ATOMS)
COMMON = {"ecut": "2.5 Ha", "exchange": "isdf", "exchange_cutoff": "3.5 Ha"}
STATES = {
    "real": {},
    "complex": {"orbitals": "complex"},
    "smeared": {"smearing": "gaussian", "smearing_width": "0.05 Ha", "bands": 38},
}
each_fit = pytest.mark.parametrize("fit", ["global", "local"])


@cache
def semilocal(state):
    engine = BornOppenheimer(
        SILICON, settings(**COMMON | STATES[state], xc="PBE", tolerance="1e-3 Ha")
    )
    engine.evaluate(SILICON.positions)
    return engine.history.frames[0].psi


def build(state, **given):
    """On fixed orbitals: K times them, the energy and its correction per atom, and the report."""
    chosen, psi = settings(**COMMON | STATES[state] | given), semilocal(state)
    exchange = Exchange(
        psi.basis, functional_for(chosen), chosen, chosen.exchange, SILICON, Timer()
    )
    with one_blas_thread():
        k_psi = exchange.build(psi).k_psi[0].compute().astype(complex)
        correction, report = exchange.finish()
    energy = psi.electrons[0] @ np.vecdot(psi.coefficients[0].compute(), k_psi).real / 2
    return k_psi, energy / len(SILICON), correction / len(SILICON), report


cached = cache(build)


@each_fit
@pytest.mark.parametrize("state", STATES)
def test_the_probes_remove_the_error_to_within_their_bar(state, fit):
    exact_k_psi, exact, _, _ = cached(state, exchange="exact")
    k_psi, plain, correction, report = cached(state, rank=6, fit=fit)
    assert 0 < report["fit_error_bar"] < 0.1 * report["fit_error"]
    assert abs(plain + correction - exact) < 4 * report["fit_error_bar"]
    assert abs(plain - exact) > 10 * report["fit_error_bar"]
    assert np.linalg.norm(k_psi - exact_k_psi) < 0.05 * np.linalg.norm(exact_k_psi)


@pytest.mark.parametrize("state", STATES)
def test_the_global_fit_errs_between_the_orbitals_by_its_residuals_alone(state):
    """That error is Hermitian and raises every level. One of first order has both signs."""
    (orbitals,) = semilocal(state)
    k_psi, _, _, report = cached(state, rank=6, fit="global")
    error = orbitals.coefficients.compute().conj() @ (k_psi - cached(state, exchange="exact")[0]).T
    assert_allclose(error, error.conj().T, rtol=0, atol=1e-6)
    assert np.linalg.eigvalsh(error).min() > 0
    energy = orbitals.electrons @ error.diagonal().real / 2 / len(SILICON)
    assert energy == pytest.approx(report["fit_error"], abs=4 * report["fit_error_bar"])


def test_without_probes_the_energy_is_plain_and_its_error_is_still_told():
    _, plain, correction, report = build("real", rank=6, probes=0)
    assert (correction, report["corrected"]) == (0, False)
    assert plain - cached("real", exchange="exact")[1] == pytest.approx(report["fit_error"], 0.2)


def test_local_fits_and_qrcp_are_about_as_good_as_the_default():
    default = cached("real", rank=6, fit="global")[3]["fit_error"]
    assert default < cached("real", rank=6, fit="local")[3]["fit_error"] < 2 * default
    assert build("real", rank=6, points="qrcp")[3]["fit_error"] < 2 * default


@each_fit
def test_other_chunks_give_the_same_fit(fit):
    with dask.config.set({"daskisdf.parts": 3, "daskisdf.tile": 70}):
        k_psi, plain, correction, _ = build("smeared", rank=6, fit=fit)
    expected = cached("smeared", rank=6, fit=fit)
    assert_allclose(k_psi, expected[0], atol=1e-5)
    assert plain + correction == pytest.approx(expected[1] + expected[2], abs=1e-7)


def test_the_automatic_rank_meets_the_tolerance_without_waste():
    loose, tight = (
        solve(SILICON, **COMMON, fit_tolerance=f"{size} Ha", tolerance="1e-4 Ha").exchange
        for size in (1e-3, 2e-5)
    )
    assert loose.automatic == ("rank",)
    assert loose.fit_error < 1.2e-3
    assert 1e-6 < tight.fit_error < 2.4e-5
    assert loose.rank < tight.rank


@pytest.mark.slow
@pytest.mark.parametrize("state", STATES)
def test_an_scf_with_local_fits_keeps_the_promise(state):
    given = COMMON | STATES[state]
    exact = solve(SILICON, **given | {"exchange": "exact", "tolerance": "1e-10 Ha"})
    local = solve(SILICON, **given, fit="local")
    assert local.free_energy == pytest.approx(exact.free_energy, abs=1e-5 * len(SILICON))
    assert_allclose(local.forces, exact.forces, rtol=0, atol=1.5e-4)
