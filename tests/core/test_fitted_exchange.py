"""ISDF in a whole SCF, at ranks where the fit has an error: what it reports must be true."""

from functools import cache

import pytest
from small_cells import solve
from validation import Case

from daskisdf.io.atoms import structure_of

SILICON = structure_of(Case("si8-hse06").atoms)


@cache
def silicon(**given):
    return solve(SILICON, ecut="3.5 Ha", **{"exchange": "isdf", "exchange_cutoff": "5 Ha"} | given)


def error(result, **given):
    return (result.free_energy - silicon(exchange="exact", **given).free_energy) / len(SILICON)


@pytest.mark.parametrize("given", [{}, {"bands": 18}], ids=["occupied", "with empty bands"])
def test_the_probes_know_the_error_and_remove_most_of_it(given):
    plain, corrected = silicon(rank=5, probes=0, **given), silicon(rank=5, **given)
    report = corrected.exchange
    assert (plain.exchange.corrected, report.corrected) == (False, True)
    assert 0 < report.fit_error_bar < 0.1 * report.fit_error
    assert error(plain, **given) == pytest.approx(report.fit_error, rel=0.5)
    assert abs(error(corrected, **given)) < 0.2 * report.fit_error


def test_qrcp_fits_about_as_well_as_k_means():
    assert (
        0 < error(silicon(rank=5, probes=0, points="qrcp")) < 2 * error(silicon(rank=5, probes=0))
    )


def test_the_automatic_rank_meets_the_tolerance_without_waste():
    loose, tight = (silicon(fit_tolerance=f"{size} Ha").exchange for size in (1e-3, 2e-5))
    assert loose.automatic == ("rank",)
    assert 1e-4 < loose.fit_error < 1.2e-3
    assert tight.fit_error < 2.4e-5
    assert loose.rank < tight.rank
