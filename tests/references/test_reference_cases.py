"""Energies, forces, stresses and eigenvalues against pw.x, and the promise of the defaults."""

import json
from functools import cache

import numpy as np
import pytest
from validation import CASES, LARGE, REFERENCE, Case

from daskisdf import jobs
from daskisdf.io.job import read_job
from daskisdf.jobs.parameters import ScfParameters
from daskisdf.settings import Settings
from daskisdf.units import GPA

# Of the energy per atom and of a force component, against converged direct exchange.
PROMISE = (1e-5, 1.5e-4)
QUICK = {
    "tight": [
        "sic-sheared-pbe",
        "al2-sheared-pbe",
        "sic-lda",
        "lih-hf",
        "sh-anion-pbe0-d2",
        "al3-gaussian-pbe0",
        "hbr-d-hse06",
    ],
    "tight-complex": ["sic-lda", "lih-hf"],
    "defaults": ["lih-hf", "sh-anion-pbe0-d2", "al3-gaussian-pbe0"],
    "isdf": ["lih-hf", "hbr-d-hse06", "al3-gaussian-pbe0"],
}


def marks(name, mode):
    slow = [] if name in QUICK[mode] else [pytest.mark.slow]
    return slow + [pytest.mark.largest] * (name == LARGE)


def each_case(*modes):
    runs = [
        pytest.param(name, mode, marks=marks(name, mode))
        for name in CASES
        for mode in modes
        if Case(name).has_mode(mode)
    ]
    return pytest.mark.parametrize(("name", "mode"), runs)


@cache
def outcome(name, mode):
    case = Case(name)
    if not case.is_available:
        pytest.skip("needs third-party pseudopotentials")
    return case.run(mode)


@each_case("tight", "tight-complex")
def test_exact_exchange_meets_pw_x(name, mode):
    case = Case(name)
    np.testing.assert_array_less(np.abs(outcome(name, mode).errors(case.pwx)), case.limits)
    if case.pwx.stress is not None:
        assert outcome(name, mode).stress_error(case.pwx) < 1e-6


@each_case("defaults", "isdf")
def test_the_defaults_keep_their_promise(name, mode):
    errors = outcome(name, mode).errors(outcome(name, "tight"))
    np.testing.assert_array_less(np.abs(errors[:2]), PROMISE)
    assert outcome(name, mode).stress_error(outcome(name, "tight")) < 0.05 * GPA


def test_points_of_no_weight_have_the_eigenvalues_of_pw_x():
    folder = REFERENCE / "si-list-bands-pbe"
    job = read_job(folder / "pw.in", overrides={"pseudopotentials": "GTH-PBE"})
    result = jobs.run_scf(
        job.atoms, Settings.parse(job.settings), ScfParameters(**job.parameters)
    ).result
    theirs, added = (
        json.loads((folder / "case.json").read_text())["pw.x"],
        result.kpoint_weights == 0,
    )
    np.testing.assert_allclose(result.kpoints[added], theirs["added_kpoints_fractional"], atol=1e-8)
    np.testing.assert_allclose(
        result.eigenvalues[:, added], theirs["added_eigenvalues_Ha"], atol=6e-6
    )


@pytest.mark.slow
@pytest.mark.largest
@pytest.mark.parametrize(
    ("mode", "limit"),
    [
        ("rank8", 2e-4),
        ("rank8-complex", 2e-4),
        ("rank12", 2e-5),
        ("rank12-complex", 2e-5),
        ("rank8-probes", 1e-5),
    ],
)
def test_the_error_of_a_fixed_rank_in_64_atoms_of_silicon(mode, limit):
    assert abs(outcome(LARGE, mode).energy - outcome(LARGE, "tight").energy) < limit
