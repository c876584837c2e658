"""Faults that other hybrid codes have shipped."""

import json
from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import SCFError
from click.testing import CliRunner
from numpy.testing import assert_allclose
from small_cells import EXACT, HYDROGEN, SULFANE, solve
from validation import Case

from daskisdf import ConvergenceError, DaskISDF, InputError
from daskisdf.cli import main
from daskisdf.units import BOHR

# Ha; at the default tolerance the orbitals are in single precision.
ROUNDING = 1e-6


@cache
def hydrogen(**given):
    return solve(HYDROGEN, **EXACT | {"bands": 6} | given)


@pytest.mark.parametrize(
    "given", [{}, {"points": "qrcp"}, {"orbitals": "complex"}, {"rank": 50}], ids=str
)
def test_singular_fit_and_compression_of_h2_with_six_bands(given):
    fitted, exact = hydrogen(exchange="isdf", **given), hydrogen()
    assert fitted.exchange.method == "isdf"
    assert fitted.free_energy == pytest.approx(exact.free_energy, abs=ROUNDING)
    assert_allclose(fitted.forces, exact.forces, atol=1e-4)
    assert_allclose(fitted.eigenvalues, exact.eigenvalues, atol=1e-4)


@pytest.mark.parametrize("mode", ["defaults", "isdf"])
@pytest.mark.parametrize("name", ["si2-fraction-pbe0", "si2-fraction-omega"])
def test_empty_levels_another_fraction_and_another_omega_are_those_of_pw_x(name, mode):
    case = Case(name)
    outcome = case.run(mode)
    assert not np.isnan(outcome.eigenvalues[..., 4]).any(), "the lowest empty level is compared"
    assert (np.abs(outcome.errors(case.pwx)) < (1e-5, 1.5e-4, 2e-4)).all()


@pytest.mark.parametrize("exchange", ["exact", "isdf"])
def test_one_electron_does_not_repel_itself(exchange):
    """Exchange cancels its Hartree energy, but for the term at G = 0. One spin is empty."""
    result = hydrogen(xc="HF", ecut="12 Ha", charge=1, magnetization=1, bands=1, exchange=exchange)
    terms, pair = result.energy_terms, hydrogen(xc="HF", ecut="12 Ha", bands=1).energy_terms
    at_zero = (pair["exact_exchange"] + pair["hartree"] / 2) / 2
    assert terms["exact_exchange"] + terms["hartree"] == pytest.approx(at_zero, abs=ROUNDING)


def test_no_level_depends_on_the_number_of_empty_bands():
    assert_allclose(hydrogen(bands=2).eigenvalues, hydrogen().eigenvalues[..., :2], atol=1e-4)
    assert hydrogen(bands=1).free_energy == pytest.approx(hydrogen().free_energy, abs=ROUNDING)


@pytest.mark.parametrize("exchange", ["exact", "isdf"])
@pytest.mark.parametrize("fraction", [0.1, 1.0])
def test_the_fraction_is_applied_once(fraction, exchange):
    """The exchange of one orbital is its Coulomb energy, but for the term at G = 0."""
    result = hydrogen(xc="PBE0", bands=1, exact_fraction=fraction, exchange=exchange)
    hartree_fock = hydrogen(xc="HF", bands=1)
    at_zero, expected = (
        each.energy_terms["exact_exchange"] / share + each.energy_terms["hartree"] / 2
        for each, share in [(result, fraction), (hartree_fock, 1)]
    )
    assert at_zero == pytest.approx(expected, abs=1e-6)


def test_omega_screens_away_the_exact_and_the_semilocal_part_together():
    result, semilocal = hydrogen(omega=100, bands=1), hydrogen(xc="PBE", bands=1)
    assert abs(result.energy_terms["exact_exchange"]) < 1e-4
    assert result.free_energy == pytest.approx(semilocal.free_energy, abs=1e-5)


def test_an_exchange_loop_that_runs_out_of_steps_is_no_success(tmp_path):
    done = hydrogen(bands=1)
    assert done.iterations > done.semilocal_iterations + 1
    for steps in range(done.semilocal_iterations, done.iterations):
        with pytest.raises(ConvergenceError, match="max_iterations") as failure:
            hydrogen(bands=1, max_iterations=steps)
    assert isinstance(failure.value, SCFError)

    path = tmp_path / "h2.xyz"
    Atoms("H2", HYDROGEN.positions * BOHR, cell=HYDROGEN.cell * BOHR, pbc=True).write(path)
    flags = f"--ecut 4Ha --max-iterations {done.semilocal_iterations + 1} --json"
    ended = CliRunner().invoke(main, ["scf", str(path), *flags.split()], catch_exceptions=False)
    assert (ended.exit_code, json.loads(ended.stdout)["converged"]) == (3, False)


@pytest.mark.parametrize("tolerance", ["1e-3 Ha", "1 Ha"])
def test_a_loose_tolerance_gives_hybrid_levels(tolerance):
    levels, hybrid, semilocal = (
        hydrogen(bands=2, **given).eigenvalues
        for given in ({"tolerance": tolerance}, {}, {"xc": "PBE"})
    )
    assert abs(levels - hybrid).max() < 0.1 * abs(semilocal - hybrid).max()


@pytest.mark.parametrize(("smearing", "charge"), [("fermi-dirac", 1), ("gaussian", 0.7)])
def test_smearing_keeps_an_odd_or_broken_count(smearing, charge):
    result = solve(SULFANE, charge=charge, smearing=smearing, smearing_width="0.02 Ha", xc="PBE")
    assert result.occupations.sum() == pytest.approx(8 - charge, abs=1e-9)
    assert result.density.mean() * SULFANE.volume == pytest.approx(8 - charge, abs=1e-9)


@pytest.mark.parametrize(
    ("symbols", "change", "given", "message"),
    [
        ("OH", {}, {}, "7, is odd.*magnetization.*smearing"),
        ("H2", {}, {"charge": 1}, "odd.*magnetization.*smearing"),
        ("H2", {}, {"charge": 2}, "leaves none.*Lower the charge"),
        ("H2", {"cell": None}, {}, "no cell"),
        ("H2", {"positions": [(0, 0, 0), (3.99, 0, 0)]}, {}, "overlap"),
        ("H2", {"positions": [(0, 0, 0), (np.nan, 0, 0)]}, {}, "finite"),
        ("OgH", {}, {}, "no pseudopotential for Og.*Give"),
        ("O2", {}, {"bands": 5}, "too few.*6 or more"),
        ("H2", {}, {"bands": 500}, "too few for 500 bands.*Raise ecut"),
        ("H2", {}, {"grid": (12, 15, 15)}, r"too small.*\(13, 13, 13\)"),
        ("H2", {}, {"tolerence": 1e-6}, "Did you mean 'tolerance'"),
        ("H2", {}, {"rank": -8}, "rank"),
        ("H2", {}, {"omega": np.inf}, "finite"),
    ],
)
def test_bad_input_is_refused_before_anything_is_computed(
    symbols, change, given, message, monkeypatch
):
    monkeypatch.setattr("daskisdf.scf.born_oppenheimer.BornOppenheimer.evaluate", None)
    shape = {"positions": [(0, 0, 0), (0, 0, 1)], "cell": (4, 4, 4)} | change
    with pytest.raises(InputError, match=message):
        DaskISDF(ecut="4 Ha", **given).get_potential_energy(Atoms(symbols, pbc=True, **shape))
